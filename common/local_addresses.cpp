#include "common/local_addresses.hpp"

#include <algorithm>

namespace mcrelay {
namespace {

template <typename Predicate>
std::optional<local_index> position_of(const std::vector<local_address>& addresses, Predicate matches) {
    const auto found = std::ranges::find_if(addresses, matches);
    if (found == addresses.end()) {
        return std::nullopt;
    }
    return static_cast<local_index>(found - addresses.begin());
}

}  // namespace

local_addresses::local_addresses(const std::vector<interface_config>& interfaces) {
    interface_index index = 0;
    for (const auto& interface : interfaces) {
        for (const auto& prefix : interface.addresses) {
            const auto& names = interface.advertised_addresses;
            const auto name = std::ranges::find(names, prefix.address.family(), &ip_address::family);
            addresses_.push_back({prefix.address, name == names.end() ? prefix.address : *name, index});
        }
        ++index;
    }
}

std::optional<local_index> local_addresses::find_named(const ip_address& address) const {
    if (const auto own = find(address)) {
        return own;
    }
    return position_of(addresses_, [&](const auto& local) { return local.advertised == address; });
}

std::optional<local_index> local_addresses::first_of(interface_index interface, ip_family family) const {
    return position_of(addresses_, [&](const auto& local) {
        return local.interface == interface && local.address.family() == family;
    });
}

}  // namespace mcrelay
