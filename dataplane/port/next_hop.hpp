#pragma once

#include <atomic>
#include <cstdint>

#include "common/address.hpp"
#include "common/local_addresses.hpp"
#include "common/units.hpp"
#include "dataplane/port/netlink.hpp"

namespace mcrelay::dataplane {

struct alignas(8) link_destination {
    mac_address mac;
    neighbour_state state = neighbour_state::absent;
    interface_index interface = 0;

    [[nodiscard]] bool is_usable() const { return state >= neighbour_state::stale; }
    [[nodiscard]] bool is_confirmed() const { return state >= neighbour_state::reachable; }
};

class next_hop_table;

// The workers' copy of one entry of the kernel's neighbour table.
struct alignas(64) next_hop {
    std::atomic<link_destination> destination;
    // Workers ask for an unconfirmed neighbour to be resolved, but not before this.
    std::atomic<instant> next_request;
    ip_address address;
    // For the control thread, which counts the legs that go this way.
    next_hop_table* table = nullptr;
    std::uint32_t users = 0;
};
static_assert(std::atomic<link_destination>::is_always_lock_free);

}  // namespace mcrelay::dataplane
