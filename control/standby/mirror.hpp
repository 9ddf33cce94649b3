#pragma once

#include <optional>
#include <set>

#include "control/standby/node_parts.hpp"

namespace mcrelay::control::standby {

// Writes an active node's sessions and usage to Redis, a bounded batch at a time.
class mirror {
public:
    explicit mirror(const node_parts& parts) : parts_(parts) {}

    void note_change(session_id id);
    // Everything will be written again, in place of what Redis has.
    void start_again();
    // The usage will be read now, however recently it was.
    void hurry() { next_usage_ = {}; }

    [[nodiscard]] bool is_due(instant now) const {
        return has_backlog() || !changed_.empty() || now >= next_usage_;
    }
    [[nodiscard]] bool has_backlog() const;
    // Redis has all that happened before this.
    [[nodiscard]] instant written_until() const { return written_until_; }

    // `found` is from the `watch` just before.
    awaitable<void> write(const shared_state& found);

private:
    awaitable<void> read_usage(shared_changes& changes);
    void collect_sessions(shared_changes& changes);

    node_parts parts_;
    std::set<session_id> changed_;
    bool must_begin_ = true;
    // While everything is being written, how far that has got.
    std::optional<session_id> copied_until_;
    // What a write that got no reply would have made the head, and the sessions in it.
    shared_position attempted_;
    std::vector<session_id> unconfirmed_;
    bool awaits_reply_ = false;
    bool was_first_or_last_ = false;
    std::optional<std::uint32_t> next_page_;
    bool wants_every_page_ = true;
    instant usage_read_at_;
    instant next_usage_;
    instant written_until_;
};

}  // namespace mcrelay::control::standby
