#pragma once

#include <array>
#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/file_stamp.hpp"
#include "control/store/gaps.hpp"

namespace mcrelay::control::store {

class backup;
class connection;

struct session_row {
    std::uint64_t id = 0;
    // Empty for a session that has ended.
    std::string record;
};

struct event_row {
    std::uint64_t sequence = 0;
    std::int64_t unix_time = 0;
    bool is_usage_record = false;
    std::string record;
};

// A place in the changes that a pair's nodes write to Redis.
struct shared_position {
    // It rises with each promotion.
    std::uint64_t term = 0;
    std::uint64_t serial = 0;

    auto operator<=>(const shared_position&) const = default;
};

// The node's part in a pair.
struct pair_mark {
    // Random, and 0 until the node first has Redis.
    std::uint64_t node = 0;
    // Of its own last promotion.
    std::uint64_t term = 0;
    bool is_active = false;
    // The last that it read or wrote. It takes nothing older.
    shared_position position;
    // The highest session id that it has had from the other node.
    std::uint64_t last_followed = 0;
    // The ids of its own sessions. The second is set as it stands down, and 0 once it has seen which of
    // them the other node has.
    std::uint64_t made_after = 0;
    std::uint64_t last_made = 0;

    bool operator==(const pair_mark&) const = default;
};

// What must change together with the rows.
struct bookmark {
    // The relay's addresses in their order, since sessions refer to them by number.
    std::string layout;
    // The last of the dataplane's events that the rows take into account.
    std::uint64_t dataplane_instance = 0;
    std::uint64_t dataplane_event = 0;
    std::uint64_t last_sequence = 0;
    pair_mark role;
    // The number that the events last jumped to. It tells this store from another.
    std::uint64_t origin = 0;
    // Of the last change. It only ever rises.
    std::uint64_t written_unix_us = 0;

    bool operator==(const bookmark&) const = default;
};

struct batch {
    std::vector<session_row> sessions;
    std::vector<event_row> events;
    std::vector<gap> gaps;
    bookmark mark;
};

struct backup_part {
    std::string bytes;
    // For the next part. 0 after the last.
    std::uint64_t token = 0;
};

// The SQLite file in state_dir. One thread at a time may use it. Every error names the file.
class database {
public:
    static constexpr int schema_version = 3;
    static std::string path_in(const std::string& folder) { return folder + "/mcrelay.db"; }

    // Refuses a file that is damaged, newer, of another program or in use, and never replaces one.
    explicit database(std::string state_dir);
    ~database();

    [[nodiscard]] std::optional<bookmark> read_bookmark();
    // In the order of their numbers.
    [[nodiscard]] std::vector<gap> read_gaps();
    void read_sessions(const std::function<void(std::string_view record)>& take);
    void read_events_after(std::uint64_t sequence, const std::function<void(std::string_view record)>& take);

    // Goes on for as long as `take` returns true, and looks at 10,000 records at most.
    // Returns the sequence number to go on after, if more records remain.
    std::optional<std::uint64_t> read_usage(const usage_range& range,
                                            const std::function<bool(std::string_view record)>& take);

    // All or nothing. It survives the death of the process, though a power cut may undo the latest.
    void write(const batch& changes);
    // Syncs what has been written, if anything has, so that it survives a power cut too.
    void make_durable();
    // Removes a share of the events before the last so many, and of the usage records older than that time.
    void prune(std::uint64_t events_kept, std::int64_t unix_time);

    // A token of 0 begins a backup, and gives up any other.
    backup_part read_backup(std::uint64_t token);

    // Whether the file is no longer the one that was written, or no longer as it was written.
    [[nodiscard]] bool is_disturbed();
    // Puts a new file in its place, with the events and usage records that can still be read, and with no
    // session. A file that is there gets another name. Returns whether those records are surely all.
    bool renew();

private:
    // The file and its log.
    using file_stamps = std::array<file_stamp, 2>;
    // In the order of their harm.
    enum class disturbance : std::uint8_t { none, moved, overwritten };

    void open();
    void migrate();
    void look_at_files(bool has_written);
    void read_records(const char* text, const std::function<void(std::string_view)>& take, auto... values);
    void transact(const std::function<void()>& statements);
    void write_gap(const gap& missing);
    bool salvage_into(const std::string& path);
    connection& file();

    std::string state_dir_;
    std::string path_;
    // Null only after a renewal that failed.
    std::unique_ptr<connection> file_;
    std::optional<bookmark> written_mark_;
    std::int64_t changes_synced_ = 0;
    file_stamps stamps_{};
    disturbance disturbance_ = disturbance::none;
    std::unique_ptr<backup> backup_;
    std::uint64_t backup_token_ = 0;
    std::chrono::steady_clock::time_point backup_expiry_;
};

}  // namespace mcrelay::control::store
