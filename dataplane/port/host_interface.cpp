#include "dataplane/port/host_interface.hpp"

#include <algorithm>
#include <cstring>

#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <sys/ioctl.h>

#include "common/error.hpp"
#include "common/log.hpp"
#include "dataplane/port/sysctl.hpp"

namespace mcrelay::dataplane {
namespace {

// As the kernel gives to the route to an address's own subnet.
constexpr unsigned ipv6_subnet_metric = 256;

[[noreturn]] void fail_to_create() {
    fail(error_kind::system, "cannot create its host interface: {}; it needs /dev/net/tun and CAP_NET_ADMIN",
         std::strerror(errno));
}

file_descriptor open_tun() {
    file_descriptor device(open("/dev/net/tun", O_RDWR | O_NONBLOCK | O_CLOEXEC));
    if (!device.is_open()) {
        fail_to_create();
    }
    return device;
}

// The one that the kernel makes by default (RFC 4291 appendix A).
ip_prefix link_local_address(const mac_address& mac) {
    const auto& own = mac.bytes;
    const auto first = static_cast<std::uint8_t>(own[0] ^ 2U);
    const std::array<std::uint8_t, 16> bytes{0xfe,  0x80,   0,      0,    0,    0,      0,      0,
                                             first, own[1], own[2], 0xff, 0xfe, own[3], own[4], own[5]};
    return {ip_address::from_v6(bytes.data()), 64};
}

bool has_ipv6(const interface_config& settings) {
    return std::ranges::any_of(settings.addresses, [](const ip_prefix& own) { return !own.address.is_v4(); });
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

host_interface::host_interface(const netlink& kernel, interface_config settings, const mac_address& mac,
                               unsigned route_metric)
    : kernel_(kernel),
      settings_(std::move(settings)),
      mac_(mac),
      route_metric_(route_metric),
      descriptor_(open_tun()) {
    create();
    add_addresses_and_routes();
}

void host_interface::create() {
    if (kernel_.find_link(name())) {
        fail(error_kind::in_use, "a Linux interface of that name exists; {}",
             link_ == 0 ? "choose another name" : "delete or rename that one");
    }
    ifreq request{};
    name().copy(request.ifr_name, IFNAMSIZ - 1);
    request.ifr_flags = IFF_TAP | IFF_NO_PI;
    const auto made =
        ioctl(descriptor(), TUNSETIFF, &request) == 0 ? kernel_.find_link(name()) : std::nullopt;
    if (!made) {
        fail_to_create();
    }
    link_ = made->index;
    ++generation_;
    tune();
    kernel_.change_link(link_, {.mac = mac_, .mtu = settings_.mtu, .up = true});
}

void host_interface::tune() const {
    notice_moves_quickly(name());
    // With several interfaces on one network, each must answer only for its own addresses.
    exchange_sysctl(fmt::format("ipv4/conf/{}/arp_ignore", name()), "1");
    // Neighbour discovery waits for the link-local address, and the relay is ready at once.
    exchange_sysctl(fmt::format("ipv6/conf/{}/accept_dad", name()), "0");
    exchange_sysctl(fmt::format("ipv6/conf/{}/disable_ipv6", name()), "0");
}

std::vector<ip_prefix> host_interface::wanted_addresses() const {
    auto addresses = settings_.addresses;
    if (has_ipv6(settings_)) {
        // The kernel asks for no neighbour without one.
        addresses.push_back(link_local_address(mac_));
    }
    return addresses;
}

// The kernel adds a subnet's route with its first address, but not again if only the route is deleted.
std::vector<route_entry> host_interface::wanted_routes() const {
    std::vector<route_entry> routes;
    for (const auto& own : wanted_addresses()) {
        const auto subnet = own.network();
        const bool is_v4 = own.address.is_v4();
        const bool has_route = !is_v4 || (own.length < 32 && !subnet.address.is_unspecified());
        if (has_route && std::ranges::count(routes, subnet, &route_entry::to) == 0) {
            routes.push_back({.to = subnet,
                              .source = is_v4 ? std::optional(own.address) : std::nullopt,
                              .metric = is_v4 ? 0 : ipv6_subnet_metric});
        }
    }
    for (const auto& [to, via] : settings_.all_routes()) {
        routes.push_back({.to = to, .via = via, .metric = route_metric_});
    }
    return routes;
}

std::size_t host_interface::add_addresses_and_routes() const {
    std::size_t added = 0;
    std::string first_failure;
    const auto attempt = [&](const auto& add) {
        try {
            added += add() ? 1 : 0;
        } catch (const error& failure) {
            first_failure = first_failure.empty() ? failure.what() : first_failure;
        }
    };
    for (const auto& prefix : wanted_addresses()) {
        attempt([&] { return kernel_.add_address(link_, prefix); });
    }
    for (const auto& route : wanted_routes()) {
        attempt([&] { return kernel_.add_route(link_, route); });
    }
    if (!first_failure.empty()) {
        throw error(error_kind::system, first_failure);
    }
    return added;
}

void host_interface::restore() {
    const auto found = kernel_.find_link(name());
    if (!found || found->index != link_) {
        // This closes the old device, which may live on under another name or in another namespace.
        dup3(open_tun().get(), descriptor(), O_CLOEXEC);
        create();
        log::warning("made the host interface {} again", name());
    } else if (const auto& is = found->settings;
               is.mac != mac_ || is.mtu != settings_.mtu || !*is.up || !*is.arp) {
        kernel_.change_link(link_, {.mac = mac_, .mtu = settings_.mtu, .up = true, .arp = true});
        // An MTU that is too small for IPv6 has the kernel forget those settings.
        tune();
        log::warning("restored the MAC, MTU and flags of {}", name());
    } else if (has_ipv6(settings_)) {
        exchange_sysctl(fmt::format("ipv6/conf/{}/disable_ipv6", name()), "0");
    }
    if (const auto added = add_addresses_and_routes(); added > 0) {
        log::warning("restored {} addresses and routes of {}", added, name());
    }
}

void host_interface::set_routes(const std::vector<route_config>& routes) {
    const auto before = std::exchange(settings_.routes, routes);
    if (before == routes) {
        return;
    }
    // The new ones come first, so that a network that changes its router is never without one.
    try {
        add_addresses_and_routes();
    } catch (const error& failure) {
        // `restore` tries again, and reports it.
        log::write(log::level::debug, failure.what());
    }
    const auto wanted = settings_.all_routes();
    for (const auto& route : before) {
        if (std::ranges::count(wanted, route) == 0) {
            kernel_.remove_route(link_, {.to = route.to, .via = route.via, .metric = route_metric_});
        }
    }
}

}  // namespace mcrelay::dataplane
