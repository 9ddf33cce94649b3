#pragma once

#include <deque>
#include <map>

#include "control/standby/redis_client.hpp"
#include "control/store/database.hpp"

namespace mcrelay::control::standby {

using store::shared_position;

// The one node that may write.
struct holder {
    std::uint64_t term = 0;
    std::uint64_t node = 0;

    bool operator==(const holder&) const = default;
};

// What Redis has, without the sessions. All is 0 in an empty one.
struct shared_state {
    holder held_by;
    shared_position head;
    std::uint64_t writer = 0;
    // The serial at which the writer last began to write everything again, and whether it has finished.
    std::uint64_t began_at = 0;
    bool is_whole = false;
    // Whether the table of sessions must exist, and whether it is gone all the same, as by eviction.
    bool has_sessions = false;
    bool has_lost_sessions = false;
    // The writer's pair_mark::last_followed.
    std::uint64_t last_followed = 0;
    std::string layout;
};

struct shared_changes {
    shared_position position;
    // Every live session comes between these two.
    bool begins = false;
    bool completes = false;
    std::vector<store::session_row> sessions;
    // Empty where nothing is left on a page.
    std::map<std::uint32_t, std::string> pages;
};

struct shared_news {
    shared_state state;
    std::vector<shared_changes> entries;
};

// A pair's keys in Redis. docs/standby.md has their format. All throw if Redis fails or has another version.
class shared_store {
public:
    enum class table : std::uint8_t { sessions, usage };

    shared_store(boost::asio::io_context& loop, const redis_config& settings)
        : client_(loop, settings), prefix_(settings.prefix) {}

    // The two writes below happen only if no one has written since this, and return whether they did.
    awaitable<shared_state> watch();
    awaitable<bool> claim(holder self);
    awaitable<bool> append(shared_changes changes, const shared_state& after);

    // The oldest few that the log still has.
    awaitable<shared_news> read_after(shared_position position);
    // Adds a part of the table, and returns the cursor for the next. The first and last cursors are 0.
    awaitable<std::uint64_t> scan(table wanted, std::uint64_t cursor, shared_changes& found);

private:
    [[nodiscard]] std::string key(std::string_view name) const { return prefix_ + ":" + std::string(name); }
    awaitable<redis_value> transact(std::vector<redis_command> commands);
    std::size_t log_length_with(const redis_command& entry, bool is_first);

    redis_client client_;
    std::string prefix_;
    std::deque<std::size_t> entry_sizes_;
    std::size_t log_bytes_ = 0;
};

}  // namespace mcrelay::control::standby
