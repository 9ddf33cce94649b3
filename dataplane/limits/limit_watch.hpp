#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "common/rules.hpp"
#include "dataplane/limits/session_meter.hpp"

namespace mcrelay::dataplane {

// Turns a session's meter and the time into its events: each limit near and reached once, and the end.
// Workers only touch the meter. Everything here runs on the control thread.
class limit_watch {
public:
    limit_watch(session_meter& meter, session_id id, unsigned warn_percent, instant now)
        : meter_(&meter), id_(id), started_(now), last_activity_(now), warn_percent_(warn_percent) {}

    // Both append the events that are due. A reason means that the session must end.
    std::optional<end_reason> apply(const session_rules& rules, instant now,
                                    std::vector<session_event>& events);
    std::optional<end_reason> check(instant now, std::vector<session_event>& events);

    // When check is due even if the meter does not move.
    [[nodiscard]] instant next_check() const { return next_check_; }
    [[nodiscard]] session_usage usage(instant now) const;

private:
    void report(limit_marks marks, instant now, std::vector<session_event>& events);
    [[nodiscard]] limit_marks with_time_marks(limit_marks marks, instant now) const;
    [[nodiscard]] std::uint64_t time_used_ms(instant now) const;
    [[nodiscard]] instant warning_time() const;
    [[nodiscard]] std::optional<end_reason> reason_to_end(instant now) const;

    session_meter* meter_;
    session_id id_;
    instant started_;
    instant last_activity_;
    instant grace_end_ = instant::max();
    instant next_check_ = instant::max();
    std::uint64_t packets_seen_ = 0;
    std::uint64_t time_limit_ms_ = unlimited;
    // Used under earlier limits, which a lower one cannot take back.
    std::uint64_t time_spent_ms_ = 0;
    std::uint64_t idle_ms_ = unlimited;
    std::uint64_t grace_ms_ = unlimited;
    unsigned warn_percent_;
    limit_marks reported_;
    bool blocked_ = false;
};

}  // namespace mcrelay::dataplane
