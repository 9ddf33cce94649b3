#pragma once

#include <cstdint>
#include <vector>

#include "common/address.hpp"
#include "common/local_addresses.hpp"

namespace mcrelay::dataplane {

using port_index = std::uint8_t;

struct checksum_offloads {
    bool ipv4 = false;
    bool udp = false;
};

struct interface {
    mac_address mac;
    std::uint16_t vlan = 0;
    std::uint16_t mtu = 0;
    port_index port = 0;
    checksum_offloads offloads;
    // The kernel's index of its host interface.
    int link = 0;
};

// What the pipeline knows of the network. It does not change while workers run.
struct topology {
    std::vector<interface> interfaces;
    local_addresses locals;
    std::uint16_t first_port = 0;
    std::uint16_t last_port = 0;

    [[nodiscard]] bool is_media_port(std::uint16_t port) const {
        return port >= first_port && port <= last_port;
    }
};

}  // namespace mcrelay::dataplane
