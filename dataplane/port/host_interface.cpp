#include "dataplane/port/host_interface.hpp"

#include <cstring>

#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <sys/ioctl.h>

#include "common/error.hpp"
#include "dataplane/port/sysctl.hpp"

namespace mcrelay::dataplane {
namespace {

file_descriptor create_tap(const std::string& name) {
    file_descriptor device(open("/dev/net/tun", O_RDWR | O_NONBLOCK | O_CLOEXEC));
    ifreq request{};
    name.copy(request.ifr_name, IFNAMSIZ - 1);
    request.ifr_flags = IFF_TAP | IFF_NO_PI;
    if (!device.is_open() || ioctl(device.get(), TUNSETIFF, &request) != 0) {
        fail(error_kind::system,
             "cannot create its host interface: {}; it needs /dev/net/tun and CAP_NET_ADMIN",
             std::strerror(errno));
    }
    return device;
}

// The kernel never sees the forwarded traffic, so by default it would take most of a minute to find
// that a neighbour has a new MAC. The relay works without these, so failures are ignored.
void notice_moves_quickly(const std::string& name) {
    for (const char* family : {"ipv4", "ipv6"}) {
        const auto folder = fmt::format("{}/neigh/{}/", family, name);
        exchange_sysctl(folder + "base_reachable_time_ms", "4000");
        exchange_sysctl(folder + "delay_first_probe_time", "1");
        exchange_sysctl(folder + "ucast_solicit", "1");
        exchange_sysctl(folder + "mcast_resolicit", "3");
    }
}

}  // namespace

host_interface::host_interface(const netlink& kernel, const interface_config& settings,
                               const mac_address& mac, unsigned route_metric) {
    if (kernel.find_link(settings.name)) {
        fail(error_kind::in_use, "a Linux interface of that name exists; choose another name");
    }
    device_ = create_tap(settings.name);
    link_ = kernel.find_link(settings.name).value().index;
    notice_moves_quickly(settings.name);
    // With several interfaces on one network, each must answer only for its own addresses.
    exchange_sysctl(fmt::format("ipv4/conf/{}/arp_ignore", settings.name), "1");
    // Neighbour discovery waits for the link-local address, and the relay is ready at once.
    exchange_sysctl(fmt::format("ipv6/conf/{}/accept_dad", settings.name), "0");
    exchange_sysctl(fmt::format("ipv6/conf/{}/disable_ipv6", settings.name), "0");
    kernel.change_link(link_, {.mac = mac, .mtu = settings.mtu, .up = true});
    for (const auto& prefix : settings.addresses) {
        kernel.add_address(link_, prefix);
    }
    for (const auto& gateway : settings.gateways) {
        kernel.add_default_route(link_, gateway, route_metric);
    }
}

}  // namespace mcrelay::dataplane
