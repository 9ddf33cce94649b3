#include "control/store/database.hpp"

#include <algorithm>
#include <filesystem>

#include "common/error.hpp"
#include "common/log.hpp"
#include "common/units.hpp"
#include "control/store/backup.hpp"

namespace mcrelay::control::store {
namespace {

// "mcrl"
constexpr std::int64_t application_id = 0x6d63726c;
constexpr std::chrono::seconds patience_with_a_backup{60};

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
)",
                                                                       R"(
    CREATE TABLE IF NOT EXISTS gaps (cause INTEGER, after_sequence INTEGER, last_sequence INTEGER NOT NULL,
        first_time INTEGER NOT NULL, last_time INTEGER NOT NULL, PRIMARY KEY (cause, after_sequence));
    CREATE TABLE IF NOT EXISTS progress (id INTEGER PRIMARY KEY CHECK (id = 1), origin INTEGER NOT NULL,
        written_at INTEGER NOT NULL);
)"};

void create_state_dir(const std::string& state_dir) {
    std::error_code failure;
    std::filesystem::create_directories(state_dir, failure);
    if (failure) {
        fail(error_kind::system, "cannot create state_dir {}: {}", state_dir, failure.message());
    }
}

bool rename_if_there(const std::string& from, const std::string& to) {
    const bool is_renamed = std::rename(from.c_str(), to.c_str()) == 0;
    if (!is_renamed && errno != ENOENT) {
        fail(error_kind::system, "cannot rename {}: {}", from, std::generic_category().message(errno));
    }
    return is_renamed;
}

}  // namespace

database::database(std::string state_dir) : state_dir_(std::move(state_dir)), path_(path_in(state_dir_)) {
    open();
}

database::~database() = default;

connection& database::file() {
    if (!file_) {
        fail(error_kind::system, "{} cannot be opened", path_);
    }
    return *file_;
}

void database::open() {
    create_state_dir(state_dir_);
    file_ = std::make_unique<connection>(path_);
    migrate();
    written_mark_.reset();
    stamps_ = {};
    look_at_files(/*has_written=*/true);
}

void database::migrate() {
    const auto version = file().number("PRAGMA user_version");
    const bool is_empty = file().number("SELECT count(*) FROM sqlite_schema") == 0;
    if (!is_empty && (file().number("PRAGMA application_id") != application_id || version < 1)) {
        fail(error_kind::system, "{} is not mcrelay's; choose another state_dir", path_);
    }
    if (version > schema_version) {
        fail(error_kind::system,
             "{} has schema version {}, and this mcrelayd knows only up to {}; upgrade it", path_, version,
             schema_version);
    }
    file().execute("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; BEGIN EXCLUSIVE");
    for (auto step = static_cast<std::size_t>(version); step < migrations.size(); ++step) {
        file().execute(fmt::format("{} PRAGMA user_version = {}; PRAGMA application_id = {}",
                                   migrations[step], step + 1, application_id));
    }
    file().execute("COMMIT");
}

void database::read_records(const char* text, const std::function<void(std::string_view)>& take,
                            auto... values) {
    const auto take_row = [&](sqlite3_stmt* row) {
        try {
            take(bytes_at(row, 0));
        } catch (const error& failure) {
            fail(error_kind::system,
                 "{}: row {}: {}; restore the file, or move it away to start with nothing", path_,
                 number_at(row, 1), failure.what());
        }
    };
    file().query(text, take_row, values...);
}

std::optional<bookmark> database::read_bookmark() {
    std::optional<bookmark> mark;
    file().query("SELECT layout, dataplane_instance, dataplane_event, last_sequence FROM bookmark",
                 [&](sqlite3_stmt* row) {
                     mark = {std::string(bytes_at(row, 0)), number_at(row, 1), number_at(row, 2),
                             number_at(row, 3)};
                 });
    if (mark) {
        file().query("SELECT * FROM role", [&](sqlite3_stmt* row) {
            mark->role = {number_at(row, 1),      number_at(row, 2),
                          number_at(row, 3) != 0, {number_at(row, 4), number_at(row, 5)},
                          number_at(row, 6),      number_at(row, 7),
                          number_at(row, 8)};
        });
        file().query("SELECT origin, written_at FROM progress", [&](sqlite3_stmt* row) {
            mark->origin = number_at(row, 0);
            mark->written_unix_us = number_at(row, 1);
        });
    }
    return mark;
}

std::vector<gap> database::read_gaps() {
    std::vector<gap> gaps;
    file().query("SELECT * FROM gaps ORDER BY last_sequence", [&](sqlite3_stmt* row) {
        gaps.push_back({static_cast<gap_cause>(number_at(row, 0)), number_at(row, 1), number_at(row, 2),
                        sqlite3_column_int64(row, 3), sqlite3_column_int64(row, 4)});
    });
    return gaps;
}

void database::read_sessions(const std::function<void(std::string_view)>& take) {
    read_records("SELECT record, id FROM sessions ORDER BY id", take);
}

void database::read_events_after(std::uint64_t sequence, const std::function<void(std::string_view)>& take) {
    read_records(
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
        if (ended_at >= range.first_unix_time.value_or(INT64_MIN) && ended_at <= range.last_unix_time) {
            try {
                goes_on = take(bytes_at(row, 0));
            } catch (const error& failure) {
                fail(error_kind::system, "{}: usage record {}: {}; read on after it", path_, last,
                     failure.what());
            }
        }
        return true;
    };
    file().query_while("SELECT record, sequence, ended_at FROM usage_records WHERE sequence > ? ORDER BY 2",
                       take_row, last);
    return has_more ? std::optional(last) : std::nullopt;
}

void database::transact(const std::function<void()>& statements) {
    try {
        file().run("BEGIN");
        statements();
        file().run("COMMIT");
    } catch (const error&) {
        sqlite3_exec(file().handle(), "ROLLBACK", nullptr, nullptr, nullptr);
        // A file that this very write found damaged has been overwritten by someone.
        disturbance_ = file().has_met_damage() ? disturbance::overwritten : disturbance_;
        look_at_files(/*has_written=*/true);
        throw;
    }
    look_at_files(/*has_written=*/true);
}

void database::write_gap(const gap& missing) {
    file().run("REPLACE INTO gaps VALUES (?, ?, ?, ?, ?)", static_cast<int>(missing.cause),
               missing.after_sequence, missing.last_sequence, missing.first_unix_time,
               missing.last_unix_time);
}

void database::write(const batch& changes) {
    transact([&] {
        for (const auto& [id, record] : changes.sessions) {
            record.empty() ? file().run("DELETE FROM sessions WHERE id = ?", id)
                           : file().run("REPLACE INTO sessions VALUES (?, ?)", id, record);
        }
        for (const auto& [sequence, unix_time, is_usage_record, record] : changes.events) {
            is_usage_record
                ? file().run("REPLACE INTO usage_records VALUES (?, ?, ?)", sequence, unix_time, record)
                : file().run("REPLACE INTO events VALUES (?, ?)", sequence, record);
        }
        for (const auto& missing : changes.gaps) {
            write_gap(missing);
        }
        if (const auto& mark = changes.mark; mark != written_mark_) {
            file().run("REPLACE INTO bookmark VALUES (1, ?, ?, ?, ?)", mark.layout, mark.dataplane_instance,
                       mark.dataplane_event, mark.last_sequence);
            file().run("REPLACE INTO progress VALUES (1, ?, ?)", mark.origin, mark.written_unix_us);
        }
        if (const auto& role = changes.mark.role; role != written_mark_.value_or(bookmark{}).role) {
            file().run("REPLACE INTO role VALUES (1, ?, ?, ?, ?, ?, ?, ?, ?)", role.node, role.term,
                       role.is_active, role.position.term, role.position.serial, role.last_followed,
                       role.made_after, role.last_made);
        }
    });
    written_mark_ = changes.mark;
}

// A checkpoint syncs the log first. If the rest then fails for want of space, nothing is lost.
void database::make_durable() {
    if (is_disturbed()) {
        return;
    }
    if (const auto changes = sqlite3_total_changes64(file_->handle());
        changes != changes_synced_ && sqlite3_wal_checkpoint(file_->handle(), nullptr) == SQLITE_OK) {
        changes_synced_ = changes;
    }
    look_at_files(/*has_written=*/true);
}

// Only the oldest rows are looked at, so that this takes about as long whatever is kept.
void database::prune(std::uint64_t events_kept, std::int64_t unix_time) {
    if (std::chrono::steady_clock::now() > backup_expiry_) {
        backup_.reset();
    }
    transact([&] {
        const auto gaps = read_gaps();
        file().run(
            "DELETE FROM events WHERE sequence IN (SELECT sequence FROM events WHERE sequence <= ? ORDER BY "
            "1 "
            "LIMIT 20000)",
            count_back(written_mark_.value_or(bookmark{}).last_sequence, events_kept, gaps));
        const auto known = std::ranges::find(gaps, gap_cause::expired, &gap::cause);
        auto expired = known == gaps.end() ? gap{.cause = gap_cause::expired} : *known;
        bool has_grown = false;
        const auto widen = [&](sqlite3_stmt* row) {
            expired.last_sequence = std::max(expired.last_sequence, number_at(row, 0));
            expired.last_unix_time =
                std::max<std::int64_t>(expired.last_unix_time, sqlite3_column_int64(row, 1));
            has_grown = true;
        };
        file().query(
            "DELETE FROM usage_records WHERE sequence IN (SELECT sequence FROM "
            "(SELECT sequence, ended_at FROM usage_records ORDER BY 1 LIMIT 20000) WHERE ended_at < ?) "
            "RETURNING sequence, ended_at",
            widen, unix_time);
        if (has_grown) {
            write_gap(expired);
            file().run("DELETE FROM gaps WHERE last_sequence < ?", expired.last_sequence);
        }
    });
}

backup_part database::read_backup(std::uint64_t token) {
    if (token != 0 && (!backup_ || token != backup_token_)) {
        fail(error_kind::wrong_state, "this backup was given up, since another began or it rested for {} s",
             patience_with_a_backup.count());
    }
    // A step that fails drops it.
    auto running = std::move(backup_);
    if (token == 0) {
        running.reset();
        running = std::make_unique<backup>(file(), path_ + "-backup");
    }
    auto bytes = running->next_bytes();
    if (!bytes) {
        return {};
    }
    backup_ = std::move(running);
    backup_expiry_ = std::chrono::steady_clock::now() + patience_with_a_backup;
    backup_token_ = std::max(backup_token_ + 1, unix_microseconds());
    return {std::move(*bytes), backup_token_};
}

// SQLite goes on writing to a file that was removed, and trusts its cache of one that was overwritten.
// It never shrinks either file.
void database::look_at_files(bool has_written) {
    const file_stamps found{file_stamp::of(path_), file_stamp::of(path_ + "-wal")};
    for (std::size_t i = 0; i < found.size(); ++i) {
        const auto& [now, before] = std::tie(found[i], stamps_[i]);
        if (before.exists() && now.inode != before.inode) {
            disturbance_ = std::max(disturbance_, disturbance::moved);
        } else if (now.size < before.size || (!has_written && now.written_ns != before.written_ns)) {
            disturbance_ = disturbance::overwritten;
        }
    }
    stamps_ = found;
}

bool database::is_disturbed() {
    look_at_files(/*has_written=*/false);
    return disturbance_ != disturbance::none;
}

// For want of space it throws, and the open file stays for the next attempt.
bool database::salvage_into(const std::string& path) {
    create_state_dir(state_dir_);
    unlink(path.c_str());
    try {
        file().run("VACUUM INTO CAST(? AS TEXT)", std::filesystem::absolute(path).string());
        return true;
    } catch (const error&) {
        unlink(path.c_str());
        if (!file().has_met_damage()) {
            throw;
        }
        return false;
    }
}

bool database::renew() {
    const auto draft = path_ + "-new";
    if (file_) {
        backup_.reset();
        disturbance_ = salvage_into(draft) ? disturbance_ : disturbance::overwritten;
        // Closing would otherwise write the log into whatever file has the name now.
        sqlite3_db_config(file_->handle(), SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, nullptr);
        file_.reset();
        const auto aside = fmt::format("{}-replaced-{}", path_, unix_microseconds());
        if (rename_if_there(path_, aside)) {
            log::warning("what was found as {} is now {}", path_, aside);
        }
        rename_if_there(path_ + "-wal", aside + "-wal");
        rename_if_there(draft, path_);
    }
    open();
    transact([&] { file().execute("DELETE FROM sessions; DELETE FROM bookmark"); });
    return std::exchange(disturbance_, disturbance::none) != disturbance::overwritten;
}

}  // namespace mcrelay::control::store
