// PCI devices, Linux interfaces, and what the host interfaces need.

#include "common/devices.hpp"

#include <algorithm>
#include <cstring>
#include <memory>
#include <set>

#include <fcntl.h>
#include <fmt/format.h>
#include <ifaddrs.h>
#include <linux/ethtool.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <sys/ioctl.h>

#include "common/file_descriptor.hpp"
#include "common/socket_address.hpp"
#include "common/text.hpp"
#include "control/cli/doctor/checks.hpp"

namespace mcrelay::cli::doctor {
namespace {

namespace fs = std::filesystem;

std::optional<ifreq> ask_link(const std::string& name, unsigned long question, void* data = nullptr) {
    const file_descriptor control(socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0));
    ifreq request{};
    name.copy(request.ifr_name, IFNAMSIZ - 1);
    request.ifr_data = static_cast<char*>(data);
    return ioctl(control.get(), question, &request) == 0 ? std::optional(request) : std::nullopt;
}

std::uint32_t ethtool_setting(const std::string& name, std::uint32_t command) {
    ethtool_value value{.cmd = command};
    return ask_link(name, SIOCETHTOOL, &value) ? value.data : 0;
}

std::optional<ip_address> routable_address_of(const std::string& name) {
    ifaddrs* first = nullptr;
    getifaddrs(&first);
    const std::unique_ptr<ifaddrs, void (*)(ifaddrs*)> list(first, freeifaddrs);
    for (const auto* each = first; each != nullptr; each = each->ifa_next) {
        const int family = each->ifa_addr == nullptr ? AF_UNSPEC : each->ifa_addr->sa_family;
        // An IPv4 address may have a label, as in "eth0:1".
        const std::string_view label = each->ifa_name;
        if (label.substr(0, label.find(':')) == name && (family == AF_INET || family == AF_INET6)) {
            socket_address found;
            std::memcpy(found.get(), each->ifa_addr,
                        family == AF_INET ? sizeof(sockaddr_in) : sizeof(sockaddr_in6));
            if (found.endpoint().address.is_routable_unicast()) {
                return found.endpoint().address;
            }
        }
    }
    return std::nullopt;
}

void check_offloads(examination& host, const std::string& name) {
    // The dataplane turns off the kernel's own merging, but not the NIC's.
    if ((ethtool_setting(name, ETHTOOL_GFLAGS) & ETH_FLAG_LRO) != 0) {
        host.fault("offloads", name + " merges the segments that it receives",
                   fmt::format("ethtool -K {} lro off", shell_word(name)));
    }
    ethtool_drvinfo driver{.cmd = ETHTOOL_GDRVINFO};
    if (ask_link(name, SIOCETHTOOL, &driver) && std::string_view(driver.driver) == "veth") {
        host.warn("offloads", name + " is a veth, whose peer must finish its own checksums and segments",
                  "ethtool -K PEER tx off  # in the peer's namespace");
    }
}

void check_linux_interface(examination& host, const std::string& name) {
    const auto hardware = if_nametoindex(name.c_str()) == 0 ? std::nullopt : ask_link(name, SIOCGIFHWADDR);
    if (!hardware || hardware->ifr_hwaddr.sa_family != ARPHRD_ETHER) {
        host.fault("device", "there is no Ethernet interface " + name,
                   host.edit("name one from \"ip link\""));
        return;
    }
    if (const auto address = routable_address_of(name)) {
        host.fault(
            "device",
            fmt::format("{} has the address {}, so the host may be using it", name, address->to_string()),
            fmt::format("ip address flush dev {}  # only if it is not", shell_word(name)));
    } else {
        host.pass("device", name + " is free for the relay");
    }
    check_offloads(host, name);
}

// The dataplane's unit allows what vfio-pci and af_packet need. Other ports need more.
void check_drop_in(examination& host, const std::string& name, const std::string& port) {
    const auto place = fmt::format("/etc/systemd/system/mcrelay-dataplane.service.d/{}.conf", name);
    const auto prefix = fs::canonical("/proc/self/exe").parent_path().parent_path();
    const auto source = prefix / "share/mcrelay/systemd" / (name + ".conf");
    if (fs::exists(source) && !fs::exists(place)) {
        host.warn("unit", fmt::format("the systemd unit does not allow {}", port),
                  fmt::format("install -D -m 644 {} {} && systemctl daemon-reload",
                              shell_word(source.string()), place));
    }
}

void check_af_xdp(examination& host, const std::string& device) {
    check_linux_interface(host, linux_interface_of(device));
    check_drop_in(host, "af-xdp", "AF_XDP");
}

// Unlike dpdk-devbind.py, driverctl binds it again at each boot.
std::string bind_to_vfio(const pci_device& device) {
    return fmt::format("driverctl set-override {} vfio-pci", device.address());
}

// A Linux interface of the device that has an address. Taking the device could cut the operator off.
std::optional<std::string> interface_in_use(const pci_device& device) {
    std::error_code absent;
    for (const auto& entry : fs::directory_iterator("/sys/class/net", absent)) {
        auto name = entry.path().filename().string();
        const auto place = fs::canonical(entry.path(), absent).string();
        if (place.find("/" + device.address() + "/") != std::string::npos && routable_address_of(name)) {
            return name;
        }
    }
    return std::nullopt;
}

void check_iommu(examination& host, const pci_device& device) {
    const auto group = device.folder() / "iommu_group/devices";
    if (!fs::exists(group)) {
        host.fault("iommu",
                   device.address() + " is behind no IOMMU; the firmware must have VT-d or AMD-Vi on too",
                   add_boot_parameters("iommu", "intel_iommu=on iommu=pt"));
        return;
    }
    bool is_viable = true;
    for (const auto& entry : fs::directory_iterator(group)) {
        const auto other = pci_device::parse(entry.path().filename());
        const auto driver = other && other->address() != device.address() ? other->driver() : "";
        if (!driver.empty() && driver != "vfio-pci" && driver != "pcieport" && driver != "pci-stub") {
            is_viable = false;
            host.fault("iommu",
                       fmt::format("{} shares its IOMMU group with {}, which {} drives and would lose",
                                   device.address(), other->address(), driver),
                       bind_to_vfio(*other) + "  # only if the host can do without it");
        }
    }
    if (is_viable) {
        host.pass("iommu", device.address() + " is behind an IOMMU");
    }
}

void check_numa(examination& host, const pci_device& device) {
    // It is -1 where the firmware does not say.
    const auto node = parse_decimal<unsigned>(first_line(device.folder() / "numa_node"));
    if (!node) {
        return;
    }
    const auto& cores = host.settings.dataplane.cores;
    const auto far = std::ranges::find_if(cores, [&](unsigned core) { return numa_node_of(core) != *node; });
    if (far == cores.end()) {
        host.pass("numa", fmt::format("{} and the workers are on node {}", device.address(), *node));
    } else {
        host.warn("numa",
                  fmt::format("{} is on node {}, and core {} on node {}", device.address(), *node, *far,
                              numa_node_of(*far)),
                  host.edit("take dataplane.cores from " + first_line(device.folder() / "local_cpulist")));
    }
}

void check_pci(examination& host, const pci_device& device) {
    const auto& address = device.address();
    if (!first_line(device.folder() / "class").starts_with("0x02")) {
        host.fault("device", "there is no PCI network device " + address,
                   host.edit("name one from \"dpdk-devbind.py --status\""));
        return;
    }
    const auto driver = device.driver();
    const auto binding = fmt::format("{} is bound to {}", address, driver.empty() ? "no driver" : driver);
    if (driver == "vfio-pci" || !device.is_open_to_dpdk()) {
        check_iommu(host, device);
    }
    if (device.is_open_to_dpdk()) {
        host.pass("device", binding);
    } else if (const auto name = interface_in_use(device)) {
        host.fault("device", fmt::format("{}, and the host has an address on it as {}", binding, *name),
                   host.edit("name another device, or move the host off " + *name));
    } else {
        host.fault("device", binding, bind_to_vfio(device));
    }
    if (device.is_on_uio()) {
        check_drop_in(host, "uio", driver);
    }
    check_numa(host, device);
}

}  // namespace

void check_devices(examination& host) {
    // Opening it makes no interface, and shows whether the driver is there.
    if (file_descriptor(open("/dev/net/tun", O_RDWR | O_CLOEXEC)).is_open()) {
        host.pass("tun", "/dev/net/tun can be opened");
    } else {
        host.fault("tun", fmt::format("cannot open /dev/net/tun: {}", std::strerror(errno)), "modprobe tun");
    }
    std::set<std::string> seen;
    for (const auto& interface : host.settings.interfaces) {
        if (!host.dataplane && if_nametoindex(interface.name.c_str()) != 0) {
            host.fault("name", fmt::format("a Linux interface called {} exists already", interface.name),
                       host.edit("give the interface another name"));
        }
        if (!seen.insert(interface.device).second) {
            continue;
        }
        if (const auto device = pci_device::parse(interface.device)) {
            check_pci(host, *device);
        } else if (kind_of_device(interface.device) == device_kind::linux_interface) {
            check_linux_interface(host, interface.device);
        } else if (is_af_xdp(interface.device)) {
            check_af_xdp(host, interface.device);
        }
    }
}

}  // namespace mcrelay::cli::doctor
