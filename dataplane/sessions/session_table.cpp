#include "dataplane/sessions/session_table.hpp"

#include "common/error.hpp"

namespace mcrelay::dataplane {
namespace {

// Each kind of background work stops after this many steps, so that requests are not kept waiting.
constexpr std::size_t steps_at_once = 128;

}  // namespace

std::size_t session_table::bytes_for(std::size_t sessions) {
    return rule_publisher::bytes_for(sessions) + sessions * sizeof(session_meter);
}

session_table::session_table(const config& settings, const fast_path& shared, next_hop_table& hops,
                             const table_memory& memory)
    : shared_(shared),
      hops_(hops),
      warn_percent_(settings.limits.warn_percent),
      meters_(memory, settings.dataplane.max_sessions),
      publisher_(shared, hops, memory, settings.dataplane.max_sessions),
      paths_(shared.interfaces.layout, hops, publisher_) {
    // Growing it later would stop the thread for as long as it takes to move every entry.
    by_id_.reserve(settings.dataplane.max_sessions);
}

live_session* session_table::find(session_id id) const {
    const auto found = by_id_.find(id);
    return found == by_id_.end() ? nullptr : found->second;
}

live_session* session_table::owner_of(const flow_key& key) const {
    const rule* match = shared_.rules.find(key);
    return match == nullptr ? nullptr : sessions_[meters_.index_of(match->meter)].get();
}

void session_table::put(const session_rules& rules, bool create, instant now) {
    live_session* session = find(rules.id);
    if (session == nullptr && !create) {
        fail(error_kind::not_found, "the session has ended");
    }
    if (session == nullptr && meters_.room() == 0) {
        fail(error_kind::no_capacity, "the dataplane is full; raise dataplane.max_sessions");
    }
    const std::vector<live_flow> none;
    auto flows = paths_.plan(rules.flows, session == nullptr ? none : session->flows);
    publisher_.check(session == nullptr ? nullptr : session->meter, flows);

    session = session == nullptr ? &add(rules.id, now) : session;
    session->claimed = true;
    session->gate_closed = rules.gate_closed;
    if (!session->policer && session_policer::is_needed_for(rules.limits)) {
        session->policer = std::make_unique<session_policer>();
    }
    if (session->policer) {
        session->policer->set_limits(rules.limits);
    }
    // The limits come first, so that no packet meets the new rules without them.
    check_limits(*session, &rules, now);
    if (find(rules.id) != nullptr) {
        publisher_.publish(*session, std::move(flows));
    }
}

live_session& session_table::add(session_id id, instant now) {
    auto& meter = meters_.create();
    const auto index = meters_.index_of(&meter);
    sessions_.resize(std::max(sessions_.size(), index + 1));
    sessions_[index] = std::make_shared<live_session>(
        live_session{.id = id, .meter = &meter, .watch = limit_watch(meter, id, warn_percent_, now)});
    return *(by_id_[id] = sessions_[index].get());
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
    by_id_.erase(session.id);
    publisher_.publish(session, {});
    shared_.grace.afterwards([this, ended = std::move(sessions_[meters_.index_of(session.meter)]), reason,
                              now] {
        // Its last packets may have crossed a limit.
        ended->watch.check(now, events_);
        events_.push_back(
            {.id = ended->id, .type = event_type::ended, .reason = reason, .usage = ended->watch.usage(now)});
        meters_.destroy(*ended->meter);
    });
}

std::optional<session_report> session_table::report(session_id id, instant now) const {
    const auto* session = find(id);
    if (session == nullptr) {
        return std::nullopt;
    }
    const auto describe = [](const live_leg& leg) {
        return leg_report{leg.latched, leg.mtu(), leg.icmp_errors};
    };
    session_report result{.id = id, .usage = session->watch.usage(now)};
    for (const auto& flow : session->flows) {
        result.flows.push_back({flow.id, {describe(flow.legs[caller]), describe(flow.legs[callee])}});
    }
    return result;
}

void session_table::release_claims() {
    for (const auto& [id, session] : by_id_) {
        session->claimed = false;
    }
}

std::size_t session_table::remove_unclaimed(instant now) {
    const auto before = by_id_.size();
    for (const auto& session : sessions_) {
        if (session && !session->claimed) {
            end(*session, end_reason::deleted, now);
        }
    }
    return before - by_id_.size();
}

bool session_table::poll(instant now) {
    bool more = read_notices(now);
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

bool session_table::read_notices(instant now) {
    std::array<notice, steps_at_once> room;
    const auto news = shared_.control.notices.pop(room);
    for (const auto& item : news) {
        handle(item, now);
    }
    if (news.size() < room.size() && shared_.control.lost_limit_notice.exchange(false)) {
        for (const auto& session : sessions_) {
            if (session) {
                check_limits(*session, nullptr, now);
            }
        }
    }
    return news.size() == room.size();
}

void session_table::handle(const notice& news, instant now) {
    if (const auto* crossed = std::get_if<limit_crossed>(&news)) {
        if (const auto& session = sessions_[meters_.index_of(crossed->meter)]) {
            check_limits(*session, nullptr, now);
        }
    } else if (const auto* wanted = std::get_if<neighbour_wanted>(&news)) {
        hops_.resolve(wanted->interface, wanted->address);
    } else if (const auto* icmp = std::get_if<icmp_error>(&news)) {
        if (auto* session = owner_of(icmp->key)) {
            paths_.note(*session, *icmp, now);
        }
    } else if (const auto* candidate = std::get_if<latch_candidate>(&news)) {
        flow_key any_source = candidate->key;
        any_source.remote = {};
        auto* session = owner_of(candidate->key);
        session = session == nullptr ? owner_of(any_source) : session;
        if (session != nullptr) {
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
    if (left_to_reroute_ == 0 && std::exchange(routes_changed_, false)) {
        left_to_reroute_ = sessions_.size();
    }
    for (std::size_t step = 0; step < steps_at_once && left_to_reroute_ > 0; ++step) {
        if (const auto& session = sessions_[--left_to_reroute_]) {
            paths_.reroute(*session);
        }
    }
    return left_to_reroute_ > 0;
}

}  // namespace mcrelay::dataplane
