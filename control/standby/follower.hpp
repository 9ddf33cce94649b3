#pragma once

#include <functional>
#include <map>
#include <optional>
#include <set>
#include <unordered_set>

#include "control/session/address_plan.hpp"
#include "control/standby/node_parts.hpp"

namespace mcrelay::control::standby {

// Brings the book and the dataplane in step with what the other node has written to Redis.
class follower {
public:
    using busy_test = std::function<bool(const std::string& call_id)>;

    follower(const node_parts& parts, address_plan own_plan, busy_test is_busy)
        : parts_(parts), own_plan_(std::move(own_plan)), is_busy_(std::move(is_busy)) {}

    // Takes a bounded share. True once Redis has nothing more that this node can use.
    awaitable<bool> read();
    // What is here may differ from what the log leads to, so the tables must be read.
    void start_again() { ++starts_; }

    // A promoted node goes on reading until it has all that its predecessor wrote. Meanwhile, the
    // sessions that it changes itself are its own.
    void begin_merging() { is_merging_ = true; }
    // After a restart, it knows only which sessions it made and ended.
    void resume_merging();
    void end_merging(bool stays_active);
    [[nodiscard]] bool is_merging() const { return is_merging_; }
    void note_change(session_id id);

    // Why it is not in step after a `read` that returned true.
    [[nodiscard]] const std::string& problem() const { return problem_; }
    [[nodiscard]] std::uint64_t highest_term() const { return highest_term_; }
    // When Redis last showed a new write of the other node.
    [[nodiscard]] instant heard_at() const { return heard_at_; }

private:
    bool take_layout(const std::string& theirs);
    void renumber(store::session_row& row) const;
    awaitable<void> read_tables(const shared_state& found);
    awaitable<void> read_table(shared_store::table wanted);
    awaitable<void> apply(shared_changes changes);
    void take(store::session_row row);
    void adopt(const store::session_row& row);
    void drop(session_id id);
    void postpone_refused(session_id id, const std::string& cause);
    awaitable<void> retry_postponed();
    void begin_census();
    void drop_unseen(session_id last_followed_there);
    [[nodiscard]] bool is_own(session_id id) const;

    node_parts parts_;
    address_plan own_plan_;
    // While the other node has other addresses.
    std::optional<address_change> renumbering_;
    busy_test is_busy_;
    // They differ until the tables have been read to the end.
    unsigned starts_ = 1;
    unsigned starts_done_ = 0;
    // While every session is coming, those that have not yet.
    std::optional<std::unordered_set<session_id>> unseen_;
    // Records that did not fit, usually because the session that gives way to them comes later.
    std::map<session_id, std::string> postponed_;
    std::string last_refusal_;
    instant next_retry_;
    bool is_merging_ = false;
    // It outlasts a demotion until the node has read something, in case it is promoted again first.
    std::set<session_id> own_;
    bool is_applying_ = false;
    std::string problem_;
    std::uint64_t highest_term_ = 0;
    shared_position last_head_;
    instant heard_at_;
};

}  // namespace mcrelay::control::standby
