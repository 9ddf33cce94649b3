#include "common/devices.hpp"

#include <algorithm>
#include <array>
#include <charconv>

#include <fmt/core.h>
#include <net/if.h>

#include "common/text.hpp"

namespace mcrelay {

device_kind kind_of_device(const std::string& device) {
    if (pci_device::parse(device)) {
        return device_kind::pci;
    }
    const bool names_a_driver =
        device.starts_with("net_") || device.starts_with("eth_") || device.find(',') != std::string::npos;
    return names_a_driver && if_nametoindex(device.c_str()) == 0 ? device_kind::virtual_device
                                                                 : device_kind::linux_interface;
}

bool is_af_xdp(const std::string& device) {
    return device.starts_with("net_af_xdp") && kind_of_device(device) == device_kind::virtual_device;
}

std::string linux_interface_of(const std::string& device) {
    if (kind_of_device(device) == device_kind::linux_interface) {
        return device;
    }
    // Other drivers make their `iface` themselves, or mean a socket by it.
    constexpr std::array drivers{"net_af_xdp", "net_af_packet", "eth_af_packet", "net_pcap", "eth_pcap"};
    if (std::ranges::none_of(drivers, [&](const char* driver) { return device.starts_with(driver); })) {
        return "";
    }
    for (const std::string_view key : {",iface=", ",rx_iface=", ",rx_iface_in="}) {
        if (const auto start = device.find(key); start != std::string::npos) {
            const auto rest = device.substr(start + key.size());
            return rest.substr(0, rest.find(','));
        }
    }
    return "";
}

std::optional<pci_device> pci_device::parse(const std::string& device) {
    auto name = device.substr(0, device.find(','));
    if (std::ranges::count(name, ':') == 1) {
        name.insert(0, "0:");
    }
    // The domain, bus, slot and function, each with what ends it.
    std::array<std::uint32_t, 4> numbers{};
    constexpr std::array endings{':', ':', '.', '\0'};
    const char* next = name.c_str();
    for (std::size_t part = 0; part < numbers.size(); ++part) {
        const auto [end, failure] = std::from_chars(next, name.c_str() + name.size(), numbers[part], 16);
        if (failure != std::errc{} || *end != endings[part]) {
            return std::nullopt;
        }
        next = end + 1;
    }
    return pci_device(
        fmt::format("{:04x}:{:02x}:{:02x}.{:x}", numbers[0], numbers[1], numbers[2], numbers[3]));
}

std::string pci_device::driver() const {
    std::error_code unbound;
    return std::filesystem::read_symlink(folder() / "driver", unbound).filename().string();
}

bool pci_device::is_on_uio() const {
    return driver().find("uio") != std::string::npos;
}

bool pci_device::is_open_to_dpdk() const {
    return driver() == "vfio-pci" || driver().starts_with("mlx") || is_on_uio();
}

unsigned numa_node_of(unsigned core) {
    std::error_code absent;
    for (const auto& entry :
         std::filesystem::directory_iterator(fmt::format("/sys/devices/system/cpu/cpu{}", core), absent)) {
        if (const auto name = entry.path().filename().string(); name.starts_with("node")) {
            return parse_decimal<unsigned>(std::string_view(name).substr(4)).value_or(0);
        }
    }
    return 0;
}

}  // namespace mcrelay
