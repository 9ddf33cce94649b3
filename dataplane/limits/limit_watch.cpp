#include "dataplane/limits/limit_watch.hpp"

#include <algorithm>
#include <span>
#include <utility>

namespace mcrelay::dataplane {
namespace {

// Packets carry no timestamp, so idleness is sampled and found up to this share of the timeout late.
constexpr std::uint64_t idle_samples = 8;

}  // namespace

std::optional<end_reason> limit_watch::apply(const session_rules& rules, instant now,
                                             std::vector<session_event>& events) {
    auto [before, raised] = meter_->volume.set_limits(rules.limits, warn_percent_);
    // An old limit may have been crossed a moment ago.
    const auto earlier_events = events.size();
    report(with_time_marks(before, now), now, events);
    time_spent_ms_ = time_used_ms(now);
    if (rules.limits.time_ms > time_limit_ms_) {
        raised |= bit_of(limit_kind::time);
    }
    for (auto& late : std::span(events).subspan(earlier_events)) {
        late.usage.reached &= ~raised;
    }
    reported_.near &= ~raised;
    reported_.reached &= ~raised;
    if (blocked_ && !stops_both_directions(reported_.reached)) {
        blocked_ = false;
        last_activity_ = now;
    }
    if (rules.idle_ms != idle_ms_) {
        last_activity_ = now;
    }
    time_limit_ms_ = rules.limits.time_ms;
    idle_ms_ = rules.idle_ms;
    grace_ms_ = rules.grace_ms;
    meter_->deadline.store(after(started_, time_limit_ms_), std::memory_order_relaxed);
    return check(now, events);
}

std::optional<end_reason> limit_watch::check(instant now, std::vector<session_event>& events) {
    report(with_time_marks(meter_->volume.read().marks, now), now, events);

    if (!blocked_ && stops_both_directions(reported_.reached)) {
        blocked_ = true;
        grace_end_ = after(now, grace_ms_);
    }
    const auto used = usage(now);
    const auto packets = used.packets_from[caller] + used.packets_from[callee];
    if (std::exchange(packets_seen_, packets) != packets) {
        last_activity_ = now;
    }

    const instant next_sample = after(now, idle_ms_ == unlimited ? unlimited : idle_ms_ / idle_samples + 1);
    next_check_ = blocked_ ? grace_end_ : std::min(next_sample, after(last_activity_, idle_ms_));
    for (const instant due : {warning_time(), after(started_, time_limit_ms_)}) {
        next_check_ = due > now ? std::min(next_check_, due) : next_check_;
    }
    return reason_to_end(now);
}

limit_marks limit_watch::with_time_marks(limit_marks marks, instant now) const {
    marks.near |= now >= warning_time() ? bit_of(limit_kind::time) : 0;
    marks.reached |= now >= after(started_, time_limit_ms_) ? bit_of(limit_kind::time) : 0;
    return marks;
}

void limit_watch::report(limit_marks marks, instant now, std::vector<session_event>& events) {
    const auto announce = [&](limit_set found, limit_set& known, event_type type) {
        const limit_set fresh = found & ~known;
        known |= fresh;
        for (const auto kind : all_limit_kinds) {
            if ((fresh & bit_of(kind)) != 0) {
                events.push_back({.id = id_, .type = type, .limit = kind, .usage = usage(now)});
            }
        }
    };
    announce(marks.near, reported_.near, event_type::limit_near);
    announce(marks.reached, reported_.reached, event_type::limit_reached);
}

instant limit_watch::warning_time() const {
    return after(started_, time_limit_ms_ == unlimited ? unlimited : time_limit_ms_ * warn_percent_ / 100);
}

std::optional<end_reason> limit_watch::reason_to_end(instant now) const {
    if (!blocked_) {
        return now >= after(last_activity_, idle_ms_) ? std::optional(end_reason::idle) : std::nullopt;
    }
    if (now < grace_end_) {
        return std::nullopt;
    }
    const bool by_volume = stops_both_directions(reported_.reached & ~bit_of(limit_kind::time));
    return by_volume ? end_reason::volume_limit : end_reason::time_limit;
}

// The grace period carries nothing, so it is not usage.
std::uint64_t limit_watch::time_used_ms(instant now) const {
    const auto elapsed = static_cast<std::uint64_t>(duration_cast<milliseconds>(now - started_).count());
    return std::min(elapsed, std::max(time_limit_ms_, time_spent_ms_));
}

session_usage limit_watch::usage(instant now) const {
    return {
        .bytes_from = meter_->volume.read().bytes_from,
        .packets_from = {meter_->packets_from[caller].load(std::memory_order_relaxed),
                         meter_->packets_from[callee].load(std::memory_order_relaxed)},
        .time_ms = time_used_ms(now),
        .reached = reported_.reached,
    };
}

}  // namespace mcrelay::dataplane
