#include "dataplane/sessions/session_table.hpp"

#include "common/error.hpp"

namespace mcrelay::dataplane {
namespace {

// Each kind of background work stops after this many steps, so that requests are not kept waiting.
constexpr std::size_t steps_at_once = 128;

}  // namespace

std::size_t session_table::bytes_for(std::size_t sessions) {
    // Rules, next hops and buckets for each key, and twice over for what waits out its grace period.
    return 2 * (sessions * sizeof(metered_session) +
                rule_publisher::keys_for(sessions) * (3 * sizeof(rule) + sizeof(splice_connection) / 2));
}

session_table::session_table(const config& settings, const fast_path& shared, next_hop_table& hops,
                             table_memory& memory, msrp::switchboard& messages)
    : shared_(shared),
      hops_(hops),
      warn_percent_(settings.limits.warn_percent),
      room_(settings.dataplane.max_sessions),
      memory_(memory),
      messages_(messages),
      publisher_(shared, memory),
      paths_(shared.interfaces.layout, hops, publisher_) {}

live_session* session_table::find(session_id id) {
    const auto found = sessions_.find(id);
    return found == sessions_.end() ? nullptr : &found->second;
}

live_session* session_table::owner_of(const rule* match) {
    return match == nullptr ? nullptr : find(match->session->id);
}

void session_table::put(const session_rules& rules, bool create, instant now) {
    live_session* session = find(rules.id);
    if (session == nullptr && !create) {
        fail(error_kind::not_found, "the session has ended");
    }
    if (session == nullptr && room_ == 0) {
        fail(error_kind::no_capacity, "the dataplane is full; raise dataplane.max_sessions");
    }
    const std::vector<live_flow> none;
    auto flows = paths_.plan(rules.flows, session == nullptr ? none : session->flows);
    publisher_.check(session == nullptr ? nullptr : session->metered, flows);

    if (session == nullptr) {
        session = &add(rules.id, now);
    } else {
        check_marks_later(rules.id);
    }
    session->claimed = true;
    session->gate_closed = rules.gate_closed;
    session->priority = rules.priority;
    const bool counted_alone = !session->is_policed && !session->flows.empty();
    session->is_policed = session_policer::is_needed_for(rules.limits) || !rules.messages.empty();
    session->metered->policer.set_limits(rules.limits);
    // The limits come first, so that no packet meets the new rules without them.
    check_limits(*session, &rules, now);
    if (find(rules.id) == nullptr) {
        return;
    }
    publisher_.publish(*session, std::move(flows));
    if (counted_alone && !rules.messages.empty()) {
        shared_.grace.wait();
    }
    messages_.put(rules, *session->metered, now);
}

live_session& session_table::add(session_id id, instant now) {
    --room_;
    auto& metered = memory_.create<metered_session>();
    metered.id = id;
    const live_session session{.metered = &metered,
                               .watch = limit_watch(metered.meter, id, warn_percent_, now)};
    return sessions_.emplace(id, session).first->second;
}

// See volume_meter::admit_alone.
void session_table::check_marks_later(session_id id) {
    shared_.grace.afterwards([this, id] {
        if (auto* session = find(id)) {
            session->metered->meter.volume.mark_usage(warn_percent_);
            check_limits(*session, nullptr, monotonic_clock::now());
        }
    });
}

void session_table::check_limits(live_session& session, const session_rules* new_rules, instant now) {
    timers_.erase({session.watch.next_check(), &session});
    const auto reason = new_rules == nullptr ? session.watch.check(now, events_)
                                             : session.watch.apply(*new_rules, now, events_);
    if (reason) {
        end(session, *reason, now);
    } else if (session.watch.next_check() != instant::max()) {
        timers_.emplace(session.watch.next_check(), &session);
    }
}

void session_table::remove(session_id id, instant now) {
    if (auto* session = find(id)) {
        end(*session, end_reason::deleted, now);
    }
}

void session_table::end(live_session& session, end_reason reason, instant now) {
    timers_.erase({session.watch.next_check(), &session});
    collect_message_events(now);
    publisher_.publish(session, {});
    auto members = messages_.remove(session.metered->id, now);
    shared_.grace.afterwards([this, ended = session, members = std::move(members), reason, now]() mutable {
        // Its last packets may have crossed a limit.
        ended.watch.check(now, events_);
        events_.push_back({.id = ended.metered->id,
                           .type = event_type::ended,
                           .reason = reason,
                           .usage = ended.watch.usage(now),
                           .members = std::move(members)});
        memory_.destroy(*ended.metered);
        ++room_;
    });
    sessions_.erase(session.metered->id);
}

std::optional<session_report> session_table::report(session_id id, instant now) const {
    const auto found = sessions_.find(id);
    if (found == sessions_.end()) {
        return std::nullopt;
    }
    const auto* session = &found->second;
    const auto describe = [](const live_leg& leg) {
        return leg_report{leg.latched, leg.mtu(), leg.icmp_errors};
    };
    session_report result{.id = id, .usage = session->watch.usage(now), .members = messages_.report(id)};
    for (const auto& flow : session->flows) {
        result.flows.push_back({flow.id, {describe(flow.legs[caller]), describe(flow.legs[callee])}});
    }
    return result;
}

void session_table::release_claims() {
    for (auto& [id, session] : sessions_) {
        session.claimed = false;
    }
}

std::size_t session_table::remove_unclaimed(instant now) {
    const auto before = sessions_.size();
    for (auto entry = sessions_.begin(); entry != sessions_.end();) {
        if (auto& session = entry++->second; !session.claimed) {
            end(session, end_reason::deleted, now);
        }
    }
    return before - sessions_.size();
}

bool session_table::poll(instant now) {
    bool more = read_notices(now);
    for (const auto id : std::exchange(messages_.shared().crossed, {})) {
        handle(limit_crossed{id}, now);
    }
    more = follow_routes() || more;
    std::size_t steps = 0;
    for (; steps < steps_at_once && !timers_.empty() && timers_.begin()->first <= now; ++steps) {
        check_limits(*timers_.begin()->second, nullptr, now);
    }
    if (now >= next_path_mtu_check_) {
        next_path_mtu_check_ = now + std::chrono::seconds(10);
        for (const auto id : paths_.take_expired(now)) {
            if (auto* session = find(id)) {
                paths_.forget_path_mtu(*session);
            }
        }
    }
    shared_.grace.reclaim();
    return more || steps == steps_at_once;
}

void session_table::collect_message_events(instant now) {
    for (auto& event : std::exchange(messages_.shared().events, {})) {
        if (const auto* session = find(event.id)) {
            event.usage = session->watch.usage(now);
        }
        events_.push_back(std::move(event));
    }
}

std::vector<session_event> session_table::take_events() {
    collect_message_events(monotonic_clock::now());
    return std::exchange(events_, {});
}

bool session_table::read_notices(instant now) {
    std::array<notice, steps_at_once> room;
    const auto news = shared_.control.notices.pop(room);
    try {
        for (const auto& item : news) {
            handle(item, now);
        }
    } catch (const error&) {
        shared_.control.lost_limit_notice = true;
        throw;
    }
    if (news.size() < room.size() && shared_.control.lost_limit_notice.exchange(false)) {
        for (auto entry = sessions_.begin(); entry != sessions_.end();) {
            check_limits(entry++->second, nullptr, now);
        }
    }
    return news.size() == room.size();
}

void session_table::handle(const notice& news, instant now) {
    if (const auto* crossed = std::get_if<limit_crossed>(&news)) {
        if (auto* session = find(crossed->session)) {
            check_limits(*session, nullptr, now);
        }
    } else if (const auto* wanted = std::get_if<neighbour_wanted>(&news)) {
        hops_.resolve(wanted->interface, wanted->address);
    } else if (const auto* icmp = std::get_if<icmp_error>(&news)) {
        if (auto* session = owner_of(shared_.rules.find(icmp->key))) {
            paths_.note(*session, *icmp, now);
        }
    } else if (const auto* candidate = std::get_if<latch_candidate>(&news)) {
        if (auto* session = owner_of(shared_.rules.find_for_packet(candidate->key))) {
            paths_.latch(*session, *candidate);
        }
        ++shared_.control.path_changes;
    }
}

bool session_table::follow_routes() {
    const auto changes = hops_.follow_kernel();
    if (changes.resolved) {
        ++shared_.control.path_changes;
    }
    routes_changed_ = routes_changed_ || changes.routes;
    if (!reroute_from_ && !std::exchange(routes_changed_, false)) {
        return false;
    }
    auto entry = sessions_.lower_bound(reroute_from_.value_or(0));
    for (std::size_t step = 0; step < steps_at_once && entry != sessions_.end(); ++step) {
        paths_.reroute(entry++->second);
    }
    reroute_from_ = entry == sessions_.end() ? std::nullopt : std::optional(entry->first);
    return reroute_from_.has_value();
}

}  // namespace mcrelay::dataplane
