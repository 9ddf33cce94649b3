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
    // The kernel's index of its host interface. It can change, so it is for the control thread alone.
    int link = 0;
};

// What a priority class does to the traffic class. The ECN bits always stay.
struct class_marking {
    std::uint8_t kept = 0xff;
    std::uint8_t set = 0;

    static class_marking of(std::optional<std::uint8_t> dscp) {
        return dscp ? class_marking{0x03, static_cast<std::uint8_t>(*dscp << 2U)} : class_marking{};
    }
};

// What the pipeline knows of the network. What workers read does not change while they run.
struct topology {
    std::vector<interface> interfaces;
    local_addresses locals;
    std::uint16_t first_port = 0;
    std::uint16_t last_port = 0;
    per_priority<class_marking> markings;

    [[nodiscard]] bool is_media_port(std::uint16_t port) const {
        return port >= first_port && port <= last_port;
    }
};

}  // namespace mcrelay::dataplane
