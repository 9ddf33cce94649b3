#include "dataplane/sessions/leg_paths.hpp"

#include <algorithm>

#include "common/error.hpp"
#include "common/log.hpp"

namespace mcrelay::dataplane {
namespace {

// RFC 1191 section 6.3 and RFC 8201 section 4.
constexpr std::chrono::minutes path_mtu_lifetime{10};
constexpr std::uint32_t smallest_ipv4_mtu = 576;
constexpr std::uint32_t smallest_ipv6_mtu = 1280;
// An offerer stays where it is until it has the answer, which SIP repeats for this long (RFC 3261 13.3.1.4).
constexpr std::chrono::seconds time_to_move{32};

instant expiry_of(const old_source& source) {
    return instant(std::chrono::seconds(source.expires));
}

bool has_moved(const leg_rules& before, const leg_rules& wanted) {
    return before.remote != wanted.remote || before.remote_port != wanted.remote_port ||
           before.source_port != wanted.source_port;
}

// Packets from the old source may still be on their way, and must not close the latch there. A splice has
// no such packets, since only a SYN closes its latch.
old_source source_to_leave(const live_leg* old, const leg_rules& wanted) {
    if (old == nullptr || !wanted.latch || wanted.carrier == transport::tcp ||
        wanted.carrier != old->wanted.carrier) {
        return {};
    }
    auto source = old->moved_from;
    if (!has_moved(old->wanted, wanted)) {
        return source;
    }
    if (old->latched && source.digest == 0) {
        source.digest =
            digest_of_source(old->latched->address, old->has_latched_port() ? old->latched->port : 0);
        source.is_behind_nat = old->is_behind_nat();
    }
    const auto expiry = monotonic_clock::now() + time_to_move;
    source.expires = static_cast<std::uint32_t>(
        std::chrono::ceil<std::chrono::seconds>(expiry.time_since_epoch()).count());
    source.is_heard = false;
    return source;
}

std::vector<session_id> take_due(std::map<session_id, instant>& expiries, instant now) {
    std::vector<session_id> due;
    std::erase_if(expiries, [&](const auto& entry) {
        if (entry.second <= now) {
            due.push_back(entry.first);
        }
        return entry.second <= now;
    });
    return due;
}

}  // namespace

bool leg_paths::find_route(live_leg& leg) const {
    const auto way = leg.stays_inside ? std::nullopt
                                      : hops_.find_route(leg.remote(), layout_.locals.find(leg.wanted.local),
                                                         leg.wanted.pinned);
    const auto old_hop = std::exchange(leg.hop, way ? hops_.acquire(*way) : nullptr);
    const auto old_mtu = std::exchange(leg.route_mtu, way ? way->mtu : std::uint16_t{0});
    return leg.hop != old_hop || leg.route_mtu != old_mtu;
}

live_leg leg_paths::plan_leg(const leg_rules& wanted, const live_leg* old, bool is_connected) const {
    if (!layout_.locals.find(wanted.local) ||
        (wanted.carrier != transport::keyed_gre && !layout_.is_media_port(wanted.local_port))) {
        fail(error_kind::invalid_input, "{} is not one of the dataplane's media addresses",
             ip_endpoint{wanted.local, wanted.local_port}.to_string());
    }
    const bool same_path = old != nullptr && old->wanted.local == wanted.local &&
                           old->wanted.remote == wanted.remote && old->wanted.pinned == wanted.pinned &&
                           old->wanted.carrier == wanted.carrier &&
                           old->wanted.latch.has_value() == wanted.latch.has_value();
    if (same_path) {
        live_leg leg = *old;
        // A reopened latch goes on sending to the old place until it finds the new one. A live TCP
        // connection cannot move, and would send no SYN to close the latch again.
        leg.latch_open = leg.latch_open || (old->wanted.latch != wanted.latch && !is_connected);
        leg.wanted = wanted;
        leg.moved_from = leg.latch_open ? source_to_leave(old, wanted) : old_source{};
        // Or the old source port would be taken for a NAT's.
        if (leg.latch_open && !old->is_behind_nat() && has_moved(old->wanted, wanted)) {
            leg.latched.reset();
        }
        return leg;
    }
    live_leg leg{.wanted = wanted,
                 .latch_open = wanted.latch.has_value(),
                 .stays_inside = layout_.locals.find(wanted.remote).has_value(),
                 .moved_from = source_to_leave(old, wanted)};
    find_route(leg);
    return leg;
}

std::vector<live_flow> leg_paths::plan(const std::vector<flow_rules>& wanted,
                                       const std::vector<live_flow>& old_flows) const {
    std::vector<live_flow> flows;
    flows.reserve(wanted.size());
    for (const auto& rules : wanted) {
        const auto found = std::ranges::find(old_flows, rules.id, &live_flow::id);
        const live_flow* old = found == old_flows.end() ? nullptr : &*found;
        auto& flow = flows.emplace_back(
            live_flow{.id = rules.id, .connecting = rules.connecting, .exchange = rules.exchange});
        if (rules.legs[caller].carrier == transport::tcp && old != nullptr) {
            flow.splice = old->splice;
        }
        const bool is_connected = flow.splice != nullptr && flow.splice->needs_reset();
        for (const side party : both_sides) {
            flow.legs[party] =
                plan_leg(rules.legs[party], old == nullptr ? nullptr : &old->legs[party], is_connected);
        }
    }
    return flows;
}

void leg_paths::set_latch(live_leg& leg, const ip_endpoint& found) const {
    leg.latch_open = false;
    leg.latched = found;
    leg.moved_from = {};
    find_route(leg);
    leg.path_mtu = UINT16_MAX;
}

bool leg_paths::recall_latch(live_leg& leg, const kept_latch* latch) const {
    if (latch == nullptr || !leg.wanted.latch || latch->signalled != leg.wanted.remote) {
        return false;
    }
    const bool is_open = latch->epoch != leg.wanted.latch->epoch;
    if (leg.latched == latch->found && leg.latch_open == is_open) {
        return false;
    }
    set_latch(leg, latch->found);
    leg.latch_open = is_open;
    return true;
}

// `change` edits a copy of each leg, and says whether it did.
template <typename Change>
void leg_paths::revise(live_session& session, Change change) {
    auto flows = session.flows;
    bool changed = false;
    for (auto& flow : flows) {
        for (const side party : both_sides) {
            if constexpr (std::is_invocable_v<Change, live_leg&>) {
                changed = change(flow.legs[party]) || changed;
            } else {
                changed = change(flow.legs[party], latch_number(flow.id, party)) || changed;
            }
        }
    }
    if (!changed) {
        return;
    }
    try {
        publisher_.check(session.metered, flows);
    } catch (const error& refusal) {
        log::debug("session {:x} keeps its old path: {}", session.metered->id,
                   refusal.kind() == error_kind::in_use ? "another session has the new one" : refusal.what());
        return;
    }
    publisher_.publish(session, std::move(flows));
}

void leg_paths::latch(live_session& session, const latch_candidate& candidate, instant now) {
    revise(session, [&](live_leg& leg) {
        auto open_key = candidate.key;
        open_key.remote =
            leg.published->key.remote.is_unspecified() ? leg.published->key.remote : open_key.remote;
        if (!leg.latch_open || leg.published->key != open_key) {
            return false;
        }
        const ip_endpoint found{candidate.key.remote, candidate.source_port};
        auto left = leg.moved_from;
        if (now >= expiry_of(left) || !is_source(left.digest, found.address, found.port)) {
            set_latch(leg, found);
            return true;
        }
        if (std::exchange(left.is_heard, true)) {
            return false;
        }
        // A NAT may show the new place as the old one, so replies go there until another is found.
        if (left.is_behind_nat) {
            set_latch(leg, found);
        }
        leg.latch_open = true;
        leg.moved_from = left;
        move_expiries_[session.metered->id] = expiry_of(left);
        return true;
    });
}

void leg_paths::note(live_session& session, const icmp_error& report, instant now) {
    for (auto& flow : session.flows) {
        for (auto& leg : flow.legs) {
            leg.icmp_errors += leg.published->key == report.key ? 1 : 0;
        }
    }
    const auto mtu = std::max(report.mtu, report.key.remote.is_v4() ? smallest_ipv4_mtu : smallest_ipv6_mtu);
    revise(session, [&](live_leg& leg) {
        if (leg.published->key != report.key || report.mtu == 0 || mtu >= leg.mtu()) {
            return false;
        }
        leg.path_mtu = static_cast<std::uint16_t>(mtu);
        path_mtu_expiries_[session.metered->id] = now + path_mtu_lifetime;
        return true;
    });
}

void leg_paths::recall_latches(live_session& session, const ledger& kept) {
    revise(session, [&](live_leg& leg, part_number number) {
        return recall_latch(leg, kept.latches.find(session.metered->id, number));
    });
}

void leg_paths::reroute(live_session& session) {
    revise(session, [&](live_leg& leg) { return find_route(leg); });
}

void leg_paths::forget_path_mtu(live_session& session) {
    revise(session, [](live_leg& leg) { return std::exchange(leg.path_mtu, UINT16_MAX) != UINT16_MAX; });
}

void leg_paths::forget_old_sources(live_session& session, instant now) {
    revise(session, [&](live_leg& leg) {
        if (!leg.moved_from.is_heard) {
            return false;
        }
        if (now < expiry_of(leg.moved_from)) {
            move_expiries_[session.metered->id] = expiry_of(leg.moved_from);
            return false;
        }
        leg.moved_from = {};
        return true;
    });
}

std::vector<session_id> leg_paths::take_expired(instant now) {
    return take_due(path_mtu_expiries_, now);
}

std::vector<session_id> leg_paths::take_overdue_moves(instant now) {
    return take_due(move_expiries_, now);
}

}  // namespace mcrelay::dataplane
