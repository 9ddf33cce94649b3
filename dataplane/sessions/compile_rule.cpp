#include "dataplane/sessions/compile_rule.hpp"

#include <algorithm>

#include "dataplane/pipeline/headers.hpp"

namespace mcrelay::dataplane {
namespace {

std::uint32_t outgoing_selector(const live_leg& leg) {
    if (leg.wanted.carrier == transport::keyed_gre) {
        return leg.wanted.gre_key;
    }
    return static_cast<std::uint32_t>(leg.wanted.local_port) << 16U |
           (leg.has_latched_port() ? leg.latched->port : leg.wanted.remote_port);
}

std::uint16_t accepted_source_port(const live_leg& leg) {
    if (leg.moved_from.is_heard) {
        return leg.moved_from.digest;
    }
    if (leg.latch_open || leg.wanted.carrier == transport::keyed_gre) {
        return 0;
    }
    // Two passes must name each other, or an offer could point into someone else's call.
    if (leg.stays_inside) {
        return leg.wanted.remote_port;
    }
    return leg.has_latched_port() ? leg.latched->port : leg.wanted.source_port;
}

// A party's address is believed only on the networks where that party can be.
std::uint16_t accepted_interfaces(const live_leg& leg, const local_address& local) {
    if (leg.stays_inside) {
        return UINT16_MAX;
    }
    const unsigned own = 1U << local.interface;
    return static_cast<std::uint16_t>(leg.hop ? own | 1U << leg.hop->destination.load().interface : own);
}

rule_state state_of(const live_session& session, const live_leg& leg, side from) {
    if (leg.latch_open && !leg.moved_from.is_heard) {
        return rule_state::awaiting_latch;
    }
    if (!leg.wanted.may_send) {
        return rule_state::on_hold;
    }
    return session.gate_closed[from] ? rule_state::gate_closed : rule_state::open;
}

}  // namespace

flow_key current_key(const live_leg& leg, side owner, const topology& layout) {
    auto key = key_of(leg.wanted, owner, layout.locals);
    if (!leg.latch_open) {
        key.remote = leg.remote();
    }
    return key;
}

rule compile_rule(const live_session& session, const live_flow& flow, side from, const topology& layout) {
    const auto& in = flow.legs[from];
    const auto& out = flow.legs[opposite(from)];
    rule made;
    made.key = current_key(in, from, layout);
    made.remote = out.remote();
    made.selector = outgoing_selector(out);
    made.session = session.metered;
    made.splice = flow.splice;
    made.hop = out.hop.get();
    made.mtu = std::min(out.mtu(), rule::largest_mtu);
    made.priority = session.priority;
    made.source_port = accepted_source_port(in);
    made.interfaces = accepted_interfaces(in, layout.locals[made.key.local]);
    made.local = layout.locals.find(out.wanted.local).value();
    made.carrier = out.wanted.carrier;
    made.to_ipv6 = !out.remote().is_v4();
    made.stays_inside = out.stays_inside;
    made.state = state_of(session, in, from);
    made.is_policed = session.is_policed;
    made.from = from;
    made.is_moving = in.moved_from.is_heard;
    return made;
}

std::uint16_t largest_segment(const live_flow& flow) {
    std::size_t largest = UINT16_MAX;
    for (const auto& leg : flow.legs) {
        const std::size_t headers = (leg.remote().is_v4() ? ipv4::size : ipv6::size) + tcp::size;
        largest = leg.mtu() > headers ? std::min(largest, leg.mtu() - headers) : largest;
    }
    return static_cast<std::uint16_t>(largest);
}

}  // namespace mcrelay::dataplane
