#pragma once

#include <concepts>
#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <string>
#include <string_view>

#include <sqlite3.h>

namespace mcrelay::control::store {

// An open SQLite file, which prepares each statement once. Every error names the file.
class connection {
public:
    using row_reader = std::function<void(sqlite3_stmt*)>;

    explicit connection(std::string path);

    [[nodiscard]] sqlite3* handle() const { return handle_.get(); }
    void check(int result) const;
    // Whether a statement has found the file's content unreadable.
    [[nodiscard]] bool has_met_damage() const { return has_met_damage_; }

    void execute(const std::string& script) const;

    template <typename... Values>
    void query_while(const char* text, const std::function<bool(sqlite3_stmt*)>& take,
                     const Values&... values) {
        const statement running(prepare(text), sqlite3_reset);
        [[maybe_unused]] int position = 0;
        (check(bind(running.get(), ++position, values)), ...);
        int result = SQLITE_OK;
        while ((result = sqlite3_step(running.get())) == SQLITE_ROW && take(running.get())) {
        }
        check(result);
    }

    template <typename... Values>
    void query(const char* text, const row_reader& take, const Values&... values) {
        const auto take_all = [&](sqlite3_stmt* row) {
            take(row);
            return true;
        };
        query_while(text, take_all, values...);
    }

    template <typename... Values>
    void run(const char* text, const Values&... values) {
        query(text, nullptr, values...);
    }

    std::int64_t number(const char* text);

private:
    using statement = std::unique_ptr<sqlite3_stmt, decltype(&sqlite3_finalize)>;

    sqlite3_stmt* prepare(const char* text);

    static int bind(sqlite3_stmt* target, int position, std::integral auto value) {
        return sqlite3_bind_int64(target, position, static_cast<std::int64_t>(value));
    }
    static int bind(sqlite3_stmt* target, int position, const std::string& bytes) {
        return sqlite3_bind_blob64(target, position, bytes.data(), bytes.size(), SQLITE_STATIC);
    }

    std::string path_;
    std::unique_ptr<sqlite3, decltype(&sqlite3_close)> handle_{nullptr, sqlite3_close};
    // By the address of their text.
    std::map<const char*, statement> prepared_;
    mutable bool has_met_damage_ = false;
};

std::string_view bytes_at(sqlite3_stmt* row, int column);
std::uint64_t number_at(sqlite3_stmt* row, int column);

}  // namespace mcrelay::control::store
