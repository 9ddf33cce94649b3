#pragma once

#include <cstdint>

#include "common/address.hpp"
#include "common/flow_key.hpp"
#include "dataplane/limits/session_meter.hpp"
#include "dataplane/port/next_hop.hpp"
#include "dataplane/port/table_memory.hpp"

namespace mcrelay::dataplane {

class splice_connection;

enum class rule_state : std::uint8_t { open, gate_closed, on_hold, awaiting_latch };

// Stands for a source where a rule has no room for one. Port 0 stands for every port, and it is never 0.
inline std::uint16_t digest_of_source(const ip_address& address, std::uint16_t port) {
    return static_cast<std::uint16_t>(flow_key_hash{}({.remote = address, .selector = port}) % UINT16_MAX +
                                      1);
}

inline bool is_source(std::uint16_t digest, const ip_address& address, std::uint16_t port) {
    return digest == digest_of_source(address, port) || digest == digest_of_source(address, 0);
}

// What to do with the packets from one leg. A published rule never changes: it is replaced.
struct alignas(64) rule {
    static constexpr std::uint16_t largest_mtu = 0x3fff;

    flow_key key;
    // The other leg's party.
    ip_address remote;
    // The other leg's GRE key, or the relay's port in the high half and the party's in the low.
    std::uint32_t selector = 0;

    table_pointer<metered_session> session;
    // Null for a tunnel.
    table_pointer<splice_connection> splice;
    // Null where there is no route, or the other leg stays inside the relay.
    table_pointer<next_hop> hop;

    // Of the other leg.
    std::uint16_t mtu : 14 = 0;
    std::uint16_t priority : 2 = priority_class::normal;
    // Of this leg. 0 accepts any. While the party `is_moving`, the digest of its old source.
    std::uint16_t source_port = 0;
    // One bit for each interface that its packets may arrive on.
    std::uint16_t interfaces = 0;
    // The party's old source still passes, and any other may close the latch.
    bool is_moving : 1 = false;
    // The other leg's.
    local_index local : 7 = 0;
    transport carrier : 2 = transport::keyed_gre;
    bool to_ipv6 : 1 = false;
    bool stays_inside : 1 = false;

    rule_state state : 2 = rule_state::open;
    // It has a rate limit, or shares its meter with the message relay.
    bool is_policed : 1 = false;
    side from : 1 = caller;

    [[nodiscard]] std::uint16_t local_port() const { return static_cast<std::uint16_t>(selector >> 16U); }
    [[nodiscard]] std::uint16_t remote_port() const { return static_cast<std::uint16_t>(selector); }
};
static_assert(sizeof(rule) == 64, "a packet should touch one cache line of it");
static_assert(most_interfaces <= 16 && most_interfaces * most_addresses_per_interface <= 128);

}  // namespace mcrelay::dataplane
