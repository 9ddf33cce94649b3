#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace mcrelay::control::store {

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

    bool operator==(const bookmark&) const = default;
};

struct batch {
    std::vector<session_row> sessions;
    std::vector<event_row> events;
    bookmark mark;
};

struct usage_range {
    std::uint64_t after_sequence = 0;
    // Both are included.
    std::int64_t first_unix_time = 0;
    std::int64_t last_unix_time = 0;
};

// The SQLite file in state_dir. One thread at a time may use it. Every error names the file.
class database {
public:
    static constexpr int schema_version = 2;

    // Refuses a file that is damaged, newer, of another program or in use, and never replaces one.
    explicit database(const std::string& state_dir);
    ~database();

    [[nodiscard]] std::optional<bookmark> read_bookmark();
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
    // Whether the last attempt to write succeeded. It is kept as a file that is removed, which needs no
    // space.
    [[nodiscard]] bool was_in_step() const;
    void note_in_step(bool is_in_step);
    // Removes a share of the events up to that one, and of the usage records older than that time.
    void prune(std::uint64_t sequence, std::int64_t unix_time);

private:
    struct state;

    std::unique_ptr<state> state_;
};

}  // namespace mcrelay::control::store
