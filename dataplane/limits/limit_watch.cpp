#include "dataplane/limits/limit_watch.hpp"

#include <algorithm>
#include <span>
#include <utility>

namespace mcrelay::dataplane {
namespace {

// Packets carry no timestamp, so idleness is sampled and found up to this share of the timeout late.
constexpr std::uint64_t idle_samples = 8;

std::uint64_t elapsed_ms(instant from, instant until) {
    return static_cast<std::uint64_t>(duration_cast<milliseconds>(until - from).count());
}

std::uint64_t unix_ms_now() {
    return static_cast<std::uint64_t>(
        duration_cast<milliseconds>(std::chrono::system_clock::now().time_since_epoch()).count());
}

}  // namespace

void limit_watch::resume(const session_usage& heard, instant now) {
    meter_->catch_up(heard);
    state_.reported = {heard.near, heard.reached};
    state_.next_check = instant::max();
    // Without a ledger, only the wall clock can say how long the relay was away.
    if (state_.started == instant{}) {
        const auto wall = unix_ms_now();
        const auto by_wall = heard.started_unix_ms == 0 ? 0 : wall - std::min(wall, heard.started_unix_ms);
        state_.started = now - milliseconds(std::min(std::max(by_wall, heard.time_ms), longest_time_ms));
        state_.time_spent_ms = heard.time_ms;
    }
    // The parties were not idle, but cut off.
    if (!state_.has_ended()) {
        state_.last_activity = now;
    }
}

void limit_watch::follow(const session_rules& rules, const session_usage& heard, instant now) {
    meter_->volume.set_limits(rules.limits, warn_percent_);
    meter_->volume.mark_anew(warn_percent_);
    resume(heard, now);
    state_.time_spent_ms = std::max(state_.time_spent_ms, heard.time_ms);
    set_times(rules);
}

// Neither idleness nor the grace period of a blocked session is followed, so both begin again.
void limit_watch::wake(instant now) {
    state_.last_activity = now;
    state_.is_blocked = false;
    meter_->volume.mark_usage(warn_percent_);
}

void limit_watch::end(end_reason reason, instant now) {
    state_.last_activity = now;
    std::atomic_signal_fence(std::memory_order_release);
    state_.ending = static_cast<std::uint8_t>(reason) + 1;
}

void limit_watch::abandon(end_reason reason, instant now) {
    // A checkpoint has no times.
    if (state_.started == instant{}) {
        state_.started = now;
    }
    if (!state_.has_ended()) {
        end(reason, now);
    }
    state_.reported = with_time_marks(meter_->volume.read().marks, state_.last_activity);
}

void limit_watch::conclude(std::vector<member_report> members, std::vector<session_event>& events) {
    const instant ended_at = state_.last_activity;
    // Its last packets may have crossed a limit.
    check(ended_at, events);
    events.push_back({.id = id_,
                      .type = event_type::ended,
                      .reason = static_cast<end_reason>(state_.ending - 1),
                      .usage = usage(ended_at),
                      .members = std::move(members)});
}

std::optional<end_reason> limit_watch::apply(const session_rules& rules, instant now,
                                             std::vector<session_event>& events) {
    auto [before, raised] = meter_->volume.set_limits(rules.limits, warn_percent_);
    // An old limit may have been crossed a moment ago.
    const auto earlier_events = events.size();
    report(with_time_marks(before, now), now, events);
    state_.time_spent_ms = time_used_ms(now);
    if (rules.limits.time_ms > state_.time_limit_ms) {
        raised |= bit_of(limit_kind::time);
    }
    for (auto& late : std::span(events).subspan(earlier_events)) {
        late.usage.reached &= ~raised;
        late.usage.near &= ~raised;
    }
    state_.reported.near &= ~raised;
    state_.reported.reached &= ~raised;
    if (state_.is_blocked && !stops_both_directions(state_.reported.reached)) {
        state_.is_blocked = false;
        state_.last_activity = now;
    }
    if (rules.idle_ms != state_.idle_ms) {
        state_.last_activity = now;
    }
    set_times(rules);
    return check(now, events);
}

void limit_watch::set_times(const session_rules& rules) {
    state_.time_limit_ms = rules.limits.time_ms;
    state_.idle_ms = rules.idle_ms;
    state_.grace_ms = rules.grace_ms;
    meter_->deadline.store(after(state_.started, state_.time_limit_ms), std::memory_order_relaxed);
}

std::optional<end_reason> limit_watch::check(instant now, std::vector<session_event>& events) {
    report(with_time_marks(meter_->volume.read().marks, now), now, events);

    if (!state_.is_blocked && stops_both_directions(state_.reported.reached)) {
        state_.is_blocked = true;
        state_.grace_end = after(now, state_.grace_ms);
    }
    const auto used = usage(now);
    const auto packets = static_cast<std::uint32_t>(used.packets_from[caller] + used.packets_from[callee]);
    if (std::exchange(state_.packets_seen, packets) != packets) {
        state_.last_activity = now;
    }

    const instant next_sample =
        after(now, state_.idle_ms == unlimited ? unlimited : state_.idle_ms / idle_samples + 1);
    state_.next_check = state_.is_blocked
                            ? state_.grace_end
                            : std::min(next_sample, after(state_.last_activity, state_.idle_ms));
    for (const instant due : {warning_time(), after(state_.started, state_.time_limit_ms)}) {
        state_.next_check = due > now ? std::min(state_.next_check, due) : state_.next_check;
    }
    return reason_to_end(now);
}

bool limit_watch::has_news(instant now) const {
    return (with_time_marks(meter_->volume.read().marks, now).reached & ~state_.reported.reached) != 0;
}

limit_marks limit_watch::with_time_marks(limit_marks marks, instant now) const {
    marks.near |= now >= warning_time() ? bit_of(limit_kind::time) : 0;
    marks.reached |= now >= after(state_.started, state_.time_limit_ms) ? bit_of(limit_kind::time) : 0;
    return marks;
}

void limit_watch::report(limit_marks marks, instant now, std::vector<session_event>& events) {
    const auto announce = [&](limit_set found, limit_set& known, event_type type) {
        for (const auto kind : all_limit_kinds) {
            if ((found & ~known & bit_of(kind)) != 0) {
                known |= bit_of(kind);
                events.push_back({.id = id_, .type = type, .limit = kind, .usage = usage(now)});
            }
        }
    };
    announce(marks.near, state_.reported.near, event_type::limit_near);
    announce(marks.reached, state_.reported.reached, event_type::limit_reached);
}

instant limit_watch::warning_time() const {
    return after(state_.started,
                 state_.time_limit_ms == unlimited ? unlimited : state_.time_limit_ms * warn_percent_ / 100);
}

std::optional<end_reason> limit_watch::reason_to_end(instant now) const {
    if (!state_.is_blocked) {
        return now >= after(state_.last_activity, state_.idle_ms) ? std::optional(end_reason::idle)
                                                                  : std::nullopt;
    }
    if (now < state_.grace_end) {
        return std::nullopt;
    }
    const bool by_volume = stops_both_directions(state_.reported.reached & ~bit_of(limit_kind::time));
    return by_volume ? end_reason::volume_limit : end_reason::time_limit;
}

// The grace period carries nothing, so it is not usage.
std::uint64_t limit_watch::time_used_ms(instant now) const {
    return std::min(elapsed_ms(state_.started, now), std::max(state_.time_limit_ms, state_.time_spent_ms));
}

session_usage limit_watch::usage(instant now) const {
    return {
        .bytes_from = meter_->volume.read().bytes_from,
        .packets_from = {meter_->packets_from[caller].load(std::memory_order_relaxed),
                         meter_->packets_from[callee].load(std::memory_order_relaxed)},
        .time_ms = time_used_ms(now),
        .reached = state_.reported.reached,
        .near = state_.reported.near,
        .started_unix_ms = unix_ms_now() - elapsed_ms(state_.started, monotonic_clock::now()),
    };
}

}  // namespace mcrelay::dataplane
