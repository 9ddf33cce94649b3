#include "dataplane/sessions/session_table.hpp"

#include "common/error.hpp"
#include "dataplane/sessions/kept_flows.hpp"

namespace mcrelay::dataplane {
namespace {

// Each kind of background work stops after this many steps, so that requests are not kept waiting.
constexpr std::size_t steps_at_once = 128;

}  // namespace

std::size_t session_table::bytes_for(std::size_t sessions) {
    // Rules, next hops and buckets for each key, and twice over for what waits out its grace period.
    return ledger::bytes_for(sessions) + 2 * rule_publisher::keys_for(sessions) * 3 * sizeof(rule);
}

session_table::session_table(const config& settings, const fast_path& shared, next_hop_table& hops,
                             table_memory& memory, ledger& kept, msrp::switchboard& messages)
    : shared_(shared),
      hops_(hops),
      warn_percent_(settings.limits.warn_percent),
      most_sessions_(settings.dataplane.max_sessions),
      ledger_(kept),
      messages_(messages),
      publisher_(shared, memory, kept),
      paths_(shared.interfaces.layout, hops, publisher_) {
    messages_.legs().expect_anything(true);
    shared_.rules.set_complete(false);
}

live_session* session_table::find(session_id id) {
    const auto found = sessions_.find(id);
    return found == sessions_.end() ? nullptr : &found->second;
}

live_session* session_table::owner_of(const rule* match) {
    return match == nullptr ? nullptr : find(match->session->id);
}

void session_table::update(const session_rules& rules, instant now) {
    live_session* session = find(rules.id);
    if (session == nullptr) {
        fail(error_kind::not_found, "the session has ended");
    }
    require_room(ledger_, rules);
    auto flows = paths_.plan(rules.flows, session->flows);
    if (is_standby_) {
        recall_flows(ledger_, paths_, rules.id, flows);
    }
    publisher_.check(session->metered, flows);
    check_marks_later(rules.id);
    apply(*session, rules, std::move(flows), now);
}

void session_table::start(const session_rules& rules, instant now) {
    if (sessions_.contains(rules.id)) {
        update(rules, now);
        return;
    }
    auto flows = plan_new(rules);
    publisher_.check(nullptr, flows);
    auto& session = add(ledger_.open(rules.id));
    watch_of(session).start(now);
    apply(session, rules, std::move(flows), now);
}

void session_table::restate(const session_rules& rules, const session_usage& heard, instant now) {
    if (sessions_.contains(rules.id) || ledger_.has_ended(rules.id)) {
        update(rules, now);
        if (is_standby_) {
            watch_of(*find(rules.id)).follow(rules, heard, now);
        }
        return;
    }
    if (const auto* left = ledger_.find_unclaimed(rules.id); left != nullptr && left->watch.has_ended()) {
        auto& record = ledger_.claim(rules.id);
        limit_watch(record, warn_percent_).resume(heard, now);
        conclude(record, kept_members(ledger_, rules));
        return;
    }
    auto flows = plan_new(rules);
    recall_flows(ledger_, paths_, rules.id, flows);
    publisher_.check(nullptr, flows);
    auto& session = add(ledger_.claim(rules.id));
    is_standby_ ? watch_of(session).follow(rules, heard, now) : watch_of(session).resume(heard, now);
    apply(session, rules, std::move(flows), now);
}

std::vector<live_flow> session_table::plan_new(const session_rules& rules) const {
    if (sessions_.size() + leaving_ >= most_sessions_) {
        fail(error_kind::no_capacity, "the dataplane is full; raise dataplane.max_sessions");
    }
    require_room(ledger_, rules);
    return paths_.plan(rules.flows, {});
}

live_session& session_table::add(metered_session& record) {
    return sessions_.emplace(record.id, live_session{.metered = &record, .is_dormant = is_standby_})
        .first->second;
}

void session_table::apply(live_session& session, const session_rules& rules, std::vector<live_flow> flows,
                          instant now) {
    session.claimed = true;
    session.gate_closed = rules.gate_closed;
    session.priority = rules.priority;
    const bool counted_alone = !session.is_policed && !session.flows.empty();
    session.is_policed = session_policer::is_needed_for(rules.limits) || !rules.messages.empty();
    session.metered->policer.set_limits(rules.limits);
    // The limits come first, so that no packet meets the new rules without them.
    check_limits(session, &rules, now);
    if (find(rules.id) == nullptr) {
        return;
    }
    publisher_.publish(session, std::move(flows));
    if (counted_alone && !rules.messages.empty()) {
        shared_.grace.wait();
    }
    const auto account_of = [&](std::uint32_t room, std::uint32_t member) -> msrp::member_account& {
        return ledger_.members.find_or_add(rules.id, member_number(room, member));
    };
    messages_.put(rules, *session.metered, account_of, now);
    drop_departed_members(ledger_, rules);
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
    auto watch = watch_of(session);
    if (is_standby_) {
        return;
    }
    if (std::exchange(session.is_dormant, false)) {
        watch.wake(now);
    }
    timers_.erase({watch.next_check(), &session});
    const auto reason =
        new_rules == nullptr ? watch.check(now, events_) : watch.apply(*new_rules, now, events_);
    if (reason) {
        end(session, *reason, now, new_rules);
    } else if (watch.next_check() != instant::max()) {
        timers_.emplace(watch.next_check(), &session);
    }
}

void session_table::remove(session_id id, instant now) {
    if (auto* session = find(id)) {
        end(*session, reason_for_removal(), now);
    }
}

void session_table::end(live_session& session, end_reason reason, instant now,
                        const session_rules* new_rules) {
    auto& record = *session.metered;
    timers_.erase({record.watch.next_check, &session});
    collect_message_events(now);
    watch_of(session).end(reason, now);
    publisher_.publish(session, {});
    auto members = messages_.remove(record.id, now);
    // One whose grace period ran out during a restart has had no rooms here.
    conclude(record, members.empty() && new_rules != nullptr ? kept_members(ledger_, *new_rules)
                                                             : std::move(members));
    sessions_.erase(record.id);
}

void session_table::conclude(metered_session& record, std::vector<member_report> members) {
    ++leaving_;
    ledger_.note_ended(record);
    shared_.grace.afterwards([this, &record, members = std::move(members)]() mutable {
        limit_watch(record, warn_percent_).conclude(std::move(members), events_);
        --leaving_;
    });
}

void session_table::forget_oldest_ended() {
    ledger_.drop_oldest_ended([this](session_id id) { return sessions_.contains(id); });
}

void session_table::catch_up(session_id id, instant now) {
    if (auto* session = find(id); session != nullptr && watch_of(*session).has_news(now)) {
        check_limits(*session, nullptr, now);
    }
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
    session_report result{.id = id, .usage = watch_of(*session).usage(now), .members = messages_.report(id)};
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
            end(session, reason_for_removal(), now);
        }
    }
    for (auto* record : ledger_.claim_the_rest()) {
        limit_watch(*record, warn_percent_).abandon(reason_for_removal(), now);
        conclude(*record, nameless_members(ledger_, record->id));
    }
    ledger_.drop_stray_parts([this](session_id id) { return sessions_.contains(id); });
    messages_.legs().expect_anything(false);
    shared_.rules.set_complete(true);
    return before - sessions_.size();
}

bool session_table::poll(instant now) {
    bool more = read_notices(now);
    for (const auto id : std::exchange(messages_.shared().crossed, {})) {
        handle(limit_crossed{id}, now);
    }
    more = follow_routes() || more;
    more = wake_some(now) || more;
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
        for (const auto id : paths_.take_overdue_moves(now)) {
            if (auto* session = find(id)) {
                paths_.forget_old_sources(*session, now);
            }
        }
    }
    shared_.grace.reclaim();
    return more || steps == steps_at_once;
}

void session_table::collect_message_events(instant now) {
    for (auto& event : std::exchange(messages_.shared().events, {})) {
        if (const auto* session = find(event.id)) {
            event.usage = watch_of(*session).usage(now);
        }
        if (!is_standby_) {
            events_.push_back(std::move(event));
        }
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
    } else if (const auto* probe = std::get_if<probe_wanted>(&news)) {
        if (const auto* session = owner_of(shared_.rules.find(probe->key))) {
            publisher_.probe(*session, probe->key);
        }
    } else if (const auto* candidate = std::get_if<latch_candidate>(&news)) {
        if (auto* session = owner_of(shared_.rules.find_for_packet(candidate->key))) {
            paths_.latch(*session, *candidate, now);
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
