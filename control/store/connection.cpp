#include "control/store/connection.hpp"

#include <filesystem>

#include "common/error.hpp"

namespace mcrelay::control::store {

connection::connection(std::string path) : path_(std::move(path)) {
    sqlite3* opened = nullptr;
    const int result =
        sqlite3_open_v2(std::filesystem::absolute(path_).c_str(), &opened,
                        SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_NOMUTEX, nullptr);
    handle_.reset(opened);
    check(result);
    // That keeps a second daemon out, and spares each transaction its system calls for locks.
    execute("PRAGMA locking_mode = EXCLUSIVE");
}

void connection::check(int result) const {
    const int code = result & 0xff;
    if (code == SQLITE_OK || code == SQLITE_ROW || code == SQLITE_DONE) {
        return;
    }
    const bool is_damage = code == SQLITE_CORRUPT || code == SQLITE_NOTADB;
    has_met_damage_ = has_met_damage_ || is_damage;
    const auto* advice = code == SQLITE_BUSY
                             ? "; another program has it open, so give each relay its own state_dir"
                         : is_damage ? "; restore it, or move it away to start with nothing"
                                     : "";
    fail(error_kind::system, "{}: {}{}", path_, sqlite3_errstr(result), advice);
}

void connection::execute(const std::string& script) const {
    check(sqlite3_exec(handle(), script.c_str(), nullptr, nullptr, nullptr));
}

sqlite3_stmt* connection::prepare(const char* text) {
    auto& compiled = prepared_.try_emplace(text, nullptr, sqlite3_finalize).first->second;
    if (!compiled) {
        sqlite3_stmt* made = nullptr;
        check(sqlite3_prepare_v2(handle(), text, -1, &made, nullptr));
        compiled.reset(made);
    }
    return compiled.get();
}

std::int64_t connection::number(const char* text) {
    std::int64_t value = 0;
    query(text, [&](sqlite3_stmt* row) { value = sqlite3_column_int64(row, 0); });
    return value;
}

std::string_view bytes_at(sqlite3_stmt* row, int column) {
    const auto* bytes = static_cast<const char*>(sqlite3_column_blob(row, column));
    return {bytes, static_cast<std::size_t>(sqlite3_column_bytes(row, column))};
}

std::uint64_t number_at(sqlite3_stmt* row, int column) {
    return static_cast<std::uint64_t>(sqlite3_column_int64(row, column));
}

}  // namespace mcrelay::control::store
