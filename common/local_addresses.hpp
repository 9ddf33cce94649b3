#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "common/address.hpp"
#include "common/config.hpp"

namespace mcrelay {

using interface_index = std::uint8_t;
using local_index = std::uint8_t;
static_assert(most_interfaces * most_addresses_per_interface <= 256);

struct local_address {
    ip_address address;
    // What SDP calls it.
    ip_address advertised;
    interface_index interface = 0;
};

// The relay's own addresses, numbered so that a key holds one byte for them instead of sixteen.
class local_addresses {
public:
    explicit local_addresses(const std::vector<interface_config>& interfaces);

    const local_address& operator[](local_index index) const { return addresses_[index]; }
    [[nodiscard]] const std::vector<local_address>& all() const { return addresses_; }

    [[nodiscard]] std::optional<local_index> find(const ip_address& address) const {
        local_index index = 0;
        for (const auto& local : addresses_) {
            if (local.address == address) {
                return index;
            }
            ++index;
        }
        return std::nullopt;
    }

    // Also knows the advertised addresses.
    [[nodiscard]] std::optional<local_index> find_named(const ip_address& address) const;
    // The one that carries media.
    [[nodiscard]] std::optional<local_index> first_of(interface_index interface, ip_family family) const;

private:
    std::vector<local_address> addresses_;
};

}  // namespace mcrelay
