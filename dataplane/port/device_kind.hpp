#pragma once

#include <string>

#include <net/if.h>
#include <rte_pci.h>

namespace mcrelay::dataplane {

enum class device_kind { linux_interface, pci, virtual_device };

inline device_kind kind_of(const std::string& device) {
    const auto name = device.substr(0, device.find(','));
    if (rte_pci_addr address{};
        name.find(':') != std::string::npos && rte_pci_addr_parse(name.c_str(), &address) == 0) {
        return device_kind::pci;
    }
    const bool names_a_driver = name.starts_with("net_") || name.starts_with("eth_") || name != device;
    return names_a_driver && if_nametoindex(device.c_str()) == 0 ? device_kind::virtual_device
                                                                 : device_kind::linux_interface;
}

}  // namespace mcrelay::dataplane
