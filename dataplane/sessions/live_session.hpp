#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "common/flow_key.hpp"
#include "common/rules.hpp"
#include "dataplane/limits/limit_watch.hpp"
#include "dataplane/pipeline/rule.hpp"
#include "dataplane/pipeline/splice_connection.hpp"
#include "dataplane/port/next_hop_table.hpp"

// The control thread's record of a session: what mcrelayd asked for, and what the network has taught.
namespace mcrelay::dataplane {

struct live_leg {
    leg_rules wanted;
    std::optional<ip_endpoint> latched;
    bool latch_open = false;
    bool stays_inside = false;
    std::optional<route> way;
    // From an ICMP "too big".
    std::optional<std::uint16_t> path_mtu;
    std::uint64_t icmp_errors = 0;

    // As published: the rule for the packets from this leg's party, and the next hop towards it.
    flow_key key;
    rule* published = nullptr;
    next_hop* hop = nullptr;

    [[nodiscard]] const ip_address& remote() const { return latched ? latched->address : wanted.remote; }

    [[nodiscard]] std::uint16_t mtu() const {
        if (stays_inside) {
            return UINT16_MAX;
        }
        return way ? std::min(way->mtu, path_mtu.value_or(UINT16_MAX)) : std::uint16_t{0};
    }
};

struct live_flow {
    std::uint32_t id = 0;
    side connecting = caller;
    per_side<live_leg> legs;
    // For TCP, from the time that it is first published.
    splice_connection* splice = nullptr;
};

struct live_session {
    session_id id = 0;
    metered_session* metered = nullptr;
    limit_watch watch;
    std::vector<live_flow> flows;
    bool is_policed = false;
    per_side<bool> gate_closed{};
    // Whether mcrelayd has put it since it last connected.
    bool claimed = true;
};

}  // namespace mcrelay::dataplane
