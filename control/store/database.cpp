#include "control/store/database.hpp"

#include <array>
#include <filesystem>
#include <fstream>
#include <map>

#include <sqlite3.h>

#include "common/error.hpp"

namespace mcrelay::control::store {
namespace {

// "mcrl"
constexpr std::int64_t application_id = 0x6d63726c;

constexpr const char* in_step_suffix = "-in-step";

// Each takes the schema from the version of its position to the next.
constexpr std::array<const char*, database::schema_version> migrations{R"(
    CREATE TABLE sessions (id INTEGER PRIMARY KEY, record BLOB NOT NULL);
    CREATE TABLE events (sequence INTEGER PRIMARY KEY, record BLOB NOT NULL);
    CREATE TABLE usage_records (sequence INTEGER PRIMARY KEY, ended_at INTEGER NOT NULL, record BLOB NOT NULL);
    CREATE TABLE bookmark (id INTEGER PRIMARY KEY CHECK (id = 1), layout TEXT NOT NULL,
        dataplane_instance INTEGER NOT NULL, dataplane_event INTEGER NOT NULL, last_sequence INTEGER NOT NULL);
)",
                                                                       R"(
    CREATE TABLE role (id INTEGER PRIMARY KEY CHECK (id = 1), node INTEGER NOT NULL, term INTEGER NOT NULL,
        is_active INTEGER NOT NULL, position_term INTEGER NOT NULL, position_serial INTEGER NOT NULL,
        last_followed INTEGER NOT NULL, made_after INTEGER NOT NULL, last_made INTEGER NOT NULL);
)"};

using statement = std::unique_ptr<sqlite3_stmt, decltype(&sqlite3_finalize)>;
using row_reader = std::function<void(sqlite3_stmt*)>;

int bind_one(sqlite3_stmt* query, int position, std::integral auto value) {
    return sqlite3_bind_int64(query, position, static_cast<std::int64_t>(value));
}

int bind_one(sqlite3_stmt* query, int position, const std::string& bytes) {
    return sqlite3_bind_blob64(query, position, bytes.data(), bytes.size(), SQLITE_STATIC);
}

std::string_view bytes_at(sqlite3_stmt* row, int column) {
    const auto* bytes = static_cast<const char*>(sqlite3_column_blob(row, column));
    return {bytes, static_cast<std::size_t>(sqlite3_column_bytes(row, column))};
}

std::uint64_t number_at(sqlite3_stmt* row, int column) {
    return static_cast<std::uint64_t>(sqlite3_column_int64(row, column));
}

}  // namespace

struct database::state {
    std::string path;
    std::unique_ptr<sqlite3, decltype(&sqlite3_close)> handle{nullptr, sqlite3_close};
    // By the address of their text.
    std::map<const char*, statement> prepared;
    std::optional<bookmark> written_mark;
    bool is_in_step = false;
    std::int64_t changes_synced = 0;

    void check(int result) const {
        const int code = result & 0xff;
        if (code == SQLITE_OK || code == SQLITE_ROW || code == SQLITE_DONE) {
            return;
        }
        const auto* advice = code == SQLITE_BUSY
                                 ? "; another program has it open, so give each relay its own state_dir"
                             : code == SQLITE_CORRUPT || code == SQLITE_NOTADB
                                 ? "; restore it, or move it away to start with nothing"
                                 : "";
        fail(error_kind::system, "{}: {}{}", path, sqlite3_errstr(result), advice);
    }

    void execute(const std::string& script) const {
        check(sqlite3_exec(handle.get(), script.c_str(), nullptr, nullptr, nullptr));
    }

    template <typename... Values>
    void query_while(const char* text, const std::function<bool(sqlite3_stmt*)>& take,
                     const Values&... values) {
        auto& compiled = prepared.try_emplace(text, nullptr, sqlite3_finalize).first->second;
        if (!compiled) {
            sqlite3_stmt* made = nullptr;
            check(sqlite3_prepare_v2(handle.get(), text, -1, &made, nullptr));
            compiled.reset(made);
        }
        const statement resets_it(compiled.get(), sqlite3_reset);
        [[maybe_unused]] int position = 0;
        (check(bind_one(compiled.get(), ++position, values)), ...);
        int result = SQLITE_OK;
        while ((result = sqlite3_step(compiled.get())) == SQLITE_ROW && take(compiled.get())) {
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

    std::int64_t number(const char* text) {
        std::int64_t value = 0;
        query(text, [&](sqlite3_stmt* row) { value = sqlite3_column_int64(row, 0); });
        return value;
    }

    void read_records(const char* text, const std::function<void(std::string_view)>& take, auto... values) {
        const auto take_row = [&](sqlite3_stmt* row) {
            try {
                take(bytes_at(row, 0));
            } catch (const error& failure) {
                fail(error_kind::system,
                     "{}: row {}: {}; restore the file, or move it away to start with nothing", path,
                     number_at(row, 1), failure.what());
            }
        };
        query(text, take_row, values...);
    }

    void migrate() {
        const auto version = number("PRAGMA user_version");
        const bool is_empty = number("SELECT count(*) FROM sqlite_schema") == 0;
        if (!is_empty && (number("PRAGMA application_id") != application_id || version < 1)) {
            fail(error_kind::system, "{} is not mcrelay's; choose another state_dir", path);
        }
        if (version > schema_version) {
            fail(error_kind::system,
                 "{} has schema version {}, and this mcrelayd knows only up to {}; upgrade it", path, version,
                 schema_version);
        }
        execute("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; BEGIN EXCLUSIVE");
        for (auto step = static_cast<std::size_t>(version); step < migrations.size(); ++step) {
            execute(fmt::format("{} PRAGMA user_version = {}; PRAGMA application_id = {}", migrations[step],
                                step + 1, application_id));
        }
        execute("COMMIT");
    }
};

database::database(const std::string& state_dir)
    : state_(std::make_unique<state>(state_dir + "/mcrelay.db")) {
    std::error_code failure;
    std::filesystem::create_directories(state_dir, failure);
    if (failure) {
        fail(error_kind::system, "cannot create state_dir {}: {}", state_dir, failure.message());
    }
    sqlite3* opened = nullptr;
    const int result =
        sqlite3_open_v2(std::filesystem::absolute(state_->path).c_str(), &opened,
                        SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_NOMUTEX, nullptr);
    state_->handle.reset(opened);
    state_->check(result);
    // That keeps a second daemon out, and spares each transaction its system calls for locks.
    state_->execute("PRAGMA locking_mode = EXCLUSIVE");
    state_->migrate();
    state_->is_in_step = std::filesystem::exists(state_->path + in_step_suffix, failure);
}

database::~database() = default;

std::optional<bookmark> database::read_bookmark() {
    std::optional<bookmark> mark;
    state_->query("SELECT layout, dataplane_instance, dataplane_event, last_sequence FROM bookmark",
                  [&](sqlite3_stmt* row) {
                      mark = {std::string(bytes_at(row, 0)), number_at(row, 1), number_at(row, 2),
                              number_at(row, 3)};
                  });
    if (mark) {
        state_->query("SELECT * FROM role", [&](sqlite3_stmt* row) {
            mark->role = {number_at(row, 1),      number_at(row, 2),
                          number_at(row, 3) != 0, {number_at(row, 4), number_at(row, 5)},
                          number_at(row, 6),      number_at(row, 7),
                          number_at(row, 8)};
        });
    }
    return mark;
}

void database::read_sessions(const std::function<void(std::string_view)>& take) {
    state_->read_records("SELECT record, id FROM sessions ORDER BY id", take);
}

void database::read_events_after(std::uint64_t sequence, const std::function<void(std::string_view)>& take) {
    state_->read_records(
        "SELECT record, sequence FROM events WHERE sequence > ?1 "
        "UNION ALL SELECT record, sequence FROM usage_records WHERE sequence > ?1 ORDER BY sequence",
        take, sequence);
}

std::optional<std::uint64_t> database::read_usage(const usage_range& range,
                                                  const std::function<bool(std::string_view)>& take) {
    constexpr int most_searched = 10'000;
    // SQLite's numbers are signed.
    auto last = std::min<std::uint64_t>(range.after_sequence, INT64_MAX);
    int searched = 0;
    bool goes_on = true;
    bool has_more = false;
    const auto take_row = [&](sqlite3_stmt* row) {
        has_more = !goes_on || searched++ == most_searched;
        if (has_more) {
            return false;
        }
        last = number_at(row, 1);
        const auto ended_at = sqlite3_column_int64(row, 2);
        if (ended_at >= range.first_unix_time && ended_at <= range.last_unix_time) {
            try {
                goes_on = take(bytes_at(row, 0));
            } catch (const error& failure) {
                fail(error_kind::system, "{}: usage record {}: {}; read on after it", state_->path, last,
                     failure.what());
            }
        }
        return true;
    };
    state_->query_while("SELECT record, sequence, ended_at FROM usage_records WHERE sequence > ? ORDER BY 2",
                        take_row, last);
    return has_more ? std::optional(last) : std::nullopt;
}

void database::write(const batch& changes) {
    auto& file = *state_;
    try {
        file.run("BEGIN");
        for (const auto& [id, record] : changes.sessions) {
            record.empty() ? file.run("DELETE FROM sessions WHERE id = ?", id)
                           : file.run("REPLACE INTO sessions VALUES (?, ?)", id, record);
        }
        for (const auto& [sequence, unix_time, is_usage_record, record] : changes.events) {
            is_usage_record
                ? file.run("REPLACE INTO usage_records VALUES (?, ?, ?)", sequence, unix_time, record)
                : file.run("REPLACE INTO events VALUES (?, ?)", sequence, record);
        }
        if (const auto& mark = changes.mark; mark != file.written_mark) {
            file.run("REPLACE INTO bookmark VALUES (1, ?, ?, ?, ?)", mark.layout, mark.dataplane_instance,
                     mark.dataplane_event, mark.last_sequence);
        }
        if (const auto& role = changes.mark.role; role != file.written_mark.value_or(bookmark{}).role) {
            file.run("REPLACE INTO role VALUES (1, ?, ?, ?, ?, ?, ?, ?, ?)", role.node, role.term,
                     role.is_active, role.position.term, role.position.serial, role.last_followed,
                     role.made_after, role.last_made);
        }
        file.run("COMMIT");
        file.written_mark = changes.mark;
    } catch (const error&) {
        sqlite3_exec(file.handle.get(), "ROLLBACK", nullptr, nullptr, nullptr);
        throw;
    }
}

// A checkpoint syncs the log first. If the rest then fails for want of space, nothing is lost.
void database::make_durable() {
    auto* file = state_->handle.get();
    if (const auto changes = sqlite3_total_changes64(file);
        changes != state_->changes_synced && sqlite3_wal_checkpoint(file, nullptr) == SQLITE_OK) {
        state_->changes_synced = changes;
    }
}

bool database::was_in_step() const {
    return state_->is_in_step;
}

void database::note_in_step(bool is_in_step) {
    if (is_in_step != state_->is_in_step) {
        const auto marker = state_->path + in_step_suffix;
        std::error_code failure;
        state_->is_in_step = is_in_step ? std::ofstream(marker).is_open()
                                        : !std::filesystem::remove(marker, failure) && failure;
    }
}

// Only the oldest rows are looked at, so that this takes about as long whatever is kept.
void database::prune(std::uint64_t sequence, std::int64_t unix_time) {
    state_->run(
        "DELETE FROM events WHERE sequence IN (SELECT sequence FROM events WHERE sequence <= ? ORDER BY 1 "
        "LIMIT 20000)",
        sequence);
    state_->run(
        "DELETE FROM usage_records WHERE sequence IN (SELECT sequence FROM "
        "(SELECT sequence, ended_at FROM usage_records ORDER BY 1 LIMIT 20000) WHERE ended_at < ?)",
        unix_time);
}

}  // namespace mcrelay::control::store
