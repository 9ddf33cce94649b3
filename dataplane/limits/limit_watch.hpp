#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "common/rules.hpp"
#include "dataplane/limits/session_meter.hpp"

namespace mcrelay::dataplane {

// Turns a session's meter and the time into its events: each limit near and reached once, and the end.
// Workers only touch the meter. Everything here runs on the control thread, and the session has the state.
class limit_watch {
public:
    limit_watch(metered_session& session, unsigned warn_percent)
        : meter_(&session.meter), id_(session.id), state_(session.watch), warn_percent_(warn_percent) {}

    void start(instant now) { state_.started = state_.last_activity = now; }
    // For a session from before a restart, or from another node. `heard` is what mcrelayd knows of it, and
    // the limit events that it does not reflect will come again.
    void resume(const session_usage& heard, instant now);
    // On a standby, which takes the limits without judging them until it wakes.
    void follow(const session_rules& rules, const session_usage& heard, instant now);
    void wake(instant now);
    void end(end_reason reason, instant now);
    // Ends one from before a restart whose rules never came. Its limits raise no more events.
    void abandon(end_reason reason, instant now);
    // Appends the last events of a session that has ended.
    void conclude(std::vector<member_report> members, std::vector<session_event>& events);

    // Both append the events that are due. A reason means that the session must end.
    std::optional<end_reason> apply(const session_rules& rules, instant now,
                                    std::vector<session_event>& events);
    std::optional<end_reason> check(instant now, std::vector<session_event>& events);

    // Whether a limit has been reached that no event has told of.
    [[nodiscard]] bool has_news(instant now) const;
    // When check is due even if the meter does not move.
    [[nodiscard]] instant next_check() const { return state_.next_check; }
    [[nodiscard]] session_usage usage(instant now) const;

private:
    void set_times(const session_rules& rules);
    void report(limit_marks marks, instant now, std::vector<session_event>& events);
    [[nodiscard]] limit_marks with_time_marks(limit_marks marks, instant now) const;
    [[nodiscard]] std::uint64_t time_used_ms(instant now) const;
    [[nodiscard]] instant warning_time() const;
    [[nodiscard]] std::optional<end_reason> reason_to_end(instant now) const;

    session_meter* meter_;
    session_id id_;
    watch_state& state_;
    unsigned warn_percent_;
};

}  // namespace mcrelay::dataplane
