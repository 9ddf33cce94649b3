#pragma once

#include <cstdint>

#include "common/address.hpp"
#include "common/flow_key.hpp"
#include "dataplane/limits/rate_policer.hpp"
#include "dataplane/limits/session_meter.hpp"
#include "dataplane/port/next_hop.hpp"

namespace mcrelay::dataplane {

class splice_connection;

enum class rule_state : std::uint8_t { open, gate_closed, on_hold, awaiting_latch };

// What to do with the packets from one leg. A published rule never changes: it is replaced.
struct alignas(64) rule {
    session_meter* meter = nullptr;
    // Null without a rate limit.
    session_policer* policer = nullptr;
    // Null for a tunnel.
    splice_connection* splice = nullptr;
    // Null where there is no route, or the other leg stays inside the relay.
    next_hop* hop = nullptr;

    // The other leg.
    ip_address remote;
    // Its GRE key, or the relay's port in the high half and the party's in the low.
    std::uint32_t selector = 0;
    // The new addresses less the old, as a checksum.
    std::uint16_t address_change = 0;
    std::uint16_t mtu = 0;
    local_index local = 0;
    transport carrier = transport::keyed_gre;

    // This leg. 0 accepts any port.
    std::uint16_t source_port = 0;
    // One bit for each interface that its packets may arrive on.
    std::uint16_t interfaces = 0;
    rule_state state = rule_state::open;
    side from : 1 = caller;
    bool stays_inside : 1 = false;
    bool to_ipv6 : 1 = false;

    [[nodiscard]] std::uint16_t local_port() const { return static_cast<std::uint16_t>(selector >> 16U); }
    [[nodiscard]] std::uint16_t remote_port() const { return static_cast<std::uint16_t>(selector); }
};
static_assert(sizeof(rule) == 64, "a packet should touch one cache line of it");
static_assert(most_interfaces <= 16);

}  // namespace mcrelay::dataplane
