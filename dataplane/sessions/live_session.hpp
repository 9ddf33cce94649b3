#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "common/flow_key.hpp"
#include "common/rules.hpp"
#include "dataplane/limits/session_meter.hpp"
#include "dataplane/pipeline/rule.hpp"
#include "dataplane/pipeline/splice_connection.hpp"
#include "dataplane/port/next_hop_table.hpp"

// The control thread's record of a session: what mcrelayd asked for, and what the network has taught.
namespace mcrelay::dataplane {

// Where a party was latched before its SDP said that it has moved.
struct old_source {
    // In seconds of the monotonic clock. From then on it is a source like any other.
    std::uint32_t expires = 0;
    // 0 for none.
    std::uint16_t digest = 0;
    bool is_behind_nat = false;
    // It has sent since, so the rule lets it pass.
    bool is_heard = false;
};

struct live_leg {
    leg_rules wanted;
    std::optional<ip_endpoint> latched;
    bool latch_open = false;
    bool stays_inside = false;
    std::uint16_t route_mtu = 0;
    // From an ICMP "too big".
    std::uint16_t path_mtu = UINT16_MAX;
    std::uint32_t icmp_errors = 0;
    old_source moved_from;
    // Towards the party. Null without a route.
    next_hop_ref hop;
    // For the packets from the party.
    rule* published = nullptr;

    [[nodiscard]] const ip_address& remote() const { return latched ? latched->address : wanted.remote; }

    // Without a NAT a source port may differ from flow to flow, and is not where the party receives
    // (RFC 8086 section 3.2.1). Only a source other than the one in the SDP shows a NAT.
    [[nodiscard]] bool is_behind_nat() const {
        return latched && (latched->address != wanted.remote ||
                           (wanted.source_port != 0 && latched->port != wanted.source_port));
    }
    [[nodiscard]] bool has_latched_port() const {
        return wanted.carrier == transport::gre_in_udp && is_behind_nat();
    }

    [[nodiscard]] std::uint16_t mtu() const {
        return stays_inside ? std::uint16_t{UINT16_MAX} : std::min(route_mtu, path_mtu);
    }
};

struct live_flow {
    std::uint32_t id = 0;
    side connecting = caller;
    std::uint16_t exchange = 0;
    per_side<live_leg> legs;
    // For TCP, from the time that it is first published.
    splice_connection* splice = nullptr;
};

struct live_session {
    metered_session* metered = nullptr;
    std::vector<live_flow> flows;
    bool is_policed = false;
    priority_class priority = priority_class::normal;
    per_side<bool> gate_closed{};
    // Whether mcrelayd has put it since it last connected.
    bool claimed = true;
    // Its limits have not been judged since the node was a standby.
    bool is_dormant = false;
};

}  // namespace mcrelay::dataplane
