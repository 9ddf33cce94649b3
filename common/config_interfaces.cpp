#include "common/config_interfaces.hpp"

#include <algorithm>

#include <fmt/core.h>
#include <net/if.h>

#include "common/devices.hpp"

namespace mcrelay {
namespace {

constexpr std::uint16_t smallest_ipv6_mtu = 1280;
// What a page of 4 KiB leaves beside the headers and headroom of DPDK, XDP and Ethernet.
constexpr std::uint16_t largest_xdp_mtu = 3498;
constexpr std::string_view routable_unicast =
    "routable unicast (no loopback, link-local, multicast or broadcast address)";

bool bit_at(const ip_address& address, std::size_t position) {
    return (address.bytes()[position / 8] & (0x80U >> (position % 8))) != 0;
}

// A /31 or /32 has no broadcast address (RFC 3021).
bool is_subnet_broadcast(const ip_prefix& prefix) {
    bool all_ones = prefix.address.is_v4() && prefix.length < 31;
    for (auto bit = prefix.length; all_ones && bit < 32; ++bit) {
        all_ones = bit_at(prefix.address, bit);
    }
    return all_ones;
}

bool has_family(const interface_config& interface, ip_family family) {
    return std::ranges::any_of(interface.addresses,
                               [&](const ip_prefix& own) { return own.address.family() == family; });
}

bool has_address(const interface_config& interface, const ip_address& address) {
    return std::ranges::find(interface.addresses, address, &ip_prefix::address) != interface.addresses.end();
}

std::string read_name(const setting& written) {
    constexpr std::string_view expected =
        "a Linux interface name of 1 to 15 letters, digits, '-', '_' and '.'";
    constexpr std::string_view allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.";
    const auto& name = written.text(expected);
    if (name.size() >= IF_NAMESIZE || name.find_first_not_of(allowed) != std::string::npos) {
        written.must_be(expected);
    }
    if (name == "." || name == ".." || name == "all" || name == "default" || name == "lo") {
        written.reject(fmt::format("Linux reserves the name {}; choose another", written.shown));
    }
    return name;
}

void read_addresses(const setting& written, interface_config& interface,
                    std::span<const interface_config> earlier) {
    if (written.elements().empty() || written.elements().size() > most_addresses_per_interface) {
        written.must_be(fmt::format("a list of 1 to {} addresses", most_addresses_per_interface));
    }
    for (const auto& element : written.elements()) {
        const auto prefix = element.address<ip_prefix>(
            R"(an address with its prefix length, such as "192.0.2.1/24" or "2001:db8::1/64")");
        if (prefix.length == 0) {
            element.must_be("an address with a prefix length of at least 1");
        }
        if (!prefix.address.is_routable_unicast() || is_subnet_broadcast(prefix)) {
            element.must_be(routable_unicast);
        }
        const auto check_unused_by = [&](const interface_config& other) {
            if (has_address(other, prefix.address)) {
                element.reject(fmt::format("{} is already an address of interface {}",
                                           prefix.address.to_string(), quote(other.name)));
            }
        };
        std::ranges::for_each(earlier, check_unused_by);
        check_unused_by(interface);
        interface.addresses.push_back(prefix);
    }
}

void check_gateway(const setting& written, const ip_address& gateway, const interface_config& interface) {
    if (has_address(interface, gateway)) {
        written.reject(fmt::format("{} is the interface's own address; name the router", written.shown));
    }
    const bool link_local = !gateway.is_v4() && gateway.is_link_local();
    const bool on_link = std::ranges::any_of(interface.addresses, [&](const ip_prefix& own) {
        return own.contains(gateway) && !is_subnet_broadcast({gateway, own.length});
    });
    if (!link_local && !(on_link && gateway.is_routable_unicast())) {
        written.must_be("a host inside one of the interface's prefixes, or IPv6 link-local");
    }
}

void check_advertised(const setting& written, const ip_address& address,
                      const interface_config& /*interface*/) {
    if (!address.is_routable_unicast()) {
        written.must_be(routable_unicast);
    }
}

std::vector<ip_address> read_one_per_family(const setting& written, const interface_config& interface,
                                            decltype(check_gateway) check) {
    std::vector<ip_address> addresses;
    for (const auto& element : written.elements()) {
        const auto address =
            element.address<ip_address>(R"(an IP address without a prefix length, such as "192.0.2.254")");
        const auto family = address.family();
        if (!has_family(interface, family)) {
            element.reject(fmt::format("{} is {}, and interface {} has no address of that family",
                                       element.shown, name_of(family), quote(interface.name)));
        }
        if (std::ranges::find(addresses, family, &ip_address::family) != addresses.end()) {
            element.reject(fmt::format("{} is a second {} address; give at most one of each family",
                                       element.shown, name_of(family)));
        }
        check(element, address, interface);
        addresses.push_back(address);
    }
    return addresses;
}

route_config read_route(const setting& table, const interface_config& interface) {
    if (table.form != setting::shape::table) {
        table.must_be(R"(a list of tables, such as [{ to = "203.0.113.0/24", via = "192.0.2.99" }])");
    }
    for (const auto& child : table.children) {
        if (child.key != "to" && child.key != "via") {
            table.reject(fmt::format("unknown key {}; a route has the keys to and via", quote(child.key)));
        }
    }
    const auto& to = table.require("to");
    const auto& via = table.require("via");
    const route_config route{
        to.address<ip_prefix>(R"(a network with its prefix length, such as "203.0.113.0/24")"),
        via.address<ip_address>(R"(an IP address without a prefix length, such as "192.0.2.99")")};
    if (route.to != route.to.network()) {
        to.reject(fmt::format("{} has bits set beyond its prefix length; the network is {}", to.shown,
                              route.to.network().to_string()));
    }
    const auto family = route.to.address.family();
    if (!has_family(interface, family)) {
        to.reject(fmt::format("{} is {}, and interface {} has no address of that family", to.shown,
                              name_of(family), quote(interface.name)));
    }
    if (route.via.family() != family) {
        via.must_be(fmt::format("an {} address, like {}", name_of(family), to.shown));
    }
    check_gateway(via, route.via, interface);
    if (std::ranges::count(interface.addresses, route.to, &ip_prefix::network) != 0) {
        to.reject(fmt::format("{} is the interface's own subnet, which needs no route", to.shown));
    }
    if (std::ranges::count(interface.all_routes(), route.to, &route_config::to) != 0) {
        to.reject(fmt::format("the interface already has a {} for {}",
                              route.to.length == 0 ? "gateway or route" : "route", to.shown));
    }
    return route;
}

void read_routes(const setting& written, interface_config& interface,
                 std::span<const interface_config> earlier) {
    auto total = written.elements().size();
    for (const auto& other : earlier) {
        total += other.routes.size();
    }
    if (total > most_routes) {
        written.reject(fmt::format("all interfaces together can have at most {} routes", most_routes));
    }
    for (const auto& element : written.elements()) {
        interface.routes.push_back(read_route(element, interface));
    }
}

void read_link(const setting& table, interface_config& interface) {
    if (const auto* mac = table.find("mac")) {
        constexpr std::string_view expected = R"(a unicast MAC address, such as "02:00:00:00:00:01")";
        interface.mac = mac->address<mac_address>(expected);
        if (interface.mac->is_group() || interface.mac == mac_address{}) {
            mac->must_be(expected);
        }
    }
    if (const auto* vlan = table.find("vlan")) {
        interface.vlan = vlan->integer<std::uint16_t>(1, 4094);
    }
    if (const auto* mtu = table.find("mtu")) {
        interface.mtu = mtu->integer<std::uint16_t>(576, 9216);
        if (interface.mtu < smallest_ipv6_mtu && has_family(interface, ip_family::v6)) {
            mtu->must_be(fmt::format("at least {} with an IPv6 address", smallest_ipv6_mtu));
        }
        if (interface.mtu > largest_xdp_mtu && is_af_xdp(interface.device)) {
            mtu->must_be(fmt::format("at most {} with AF_XDP", largest_xdp_mtu));
        }
    }
}

interface_config read_interface(const setting& table, std::span<const interface_config> earlier) {
    constexpr std::string_view devices = "a Linux interface, a PCI address or DPDK vdev arguments";
    interface_config interface;
    interface.name = read_name(table.require("name"));
    interface.origin = fmt::format("{}: interface {}", table.place, quote(interface.name));
    interface.device = trimmed(table.require("device").text(devices));
    if (interface.device.empty()) {
        table.require("device").must_be(devices);
    }
    read_addresses(table.require("addresses"), interface, earlier);
    read_link(table, interface);
    if (const auto* gateway = table.find("gateway")) {
        interface.gateways = read_one_per_family(*gateway, interface, check_gateway);
    }
    if (const auto* routes = table.find("routes")) {
        read_routes(*routes, interface, earlier);
    }
    if (const auto* advertised = table.find("advertised_addresses")) {
        interface.advertised_addresses = read_one_per_family(*advertised, interface, check_advertised);
    }
    if (const auto* hide_topology = table.find("hide_topology")) {
        interface.hide_topology = hide_topology->boolean();
    }
    return interface;
}

void check_pair(const setting& table, const interface_config& interface, const interface_config& earlier) {
    if (interface.name == earlier.name) {
        table.require("name").reject(
            fmt::format("an earlier interface is also named {}", quote(earlier.name)));
    }
    if (interface.device == earlier.device &&
        (interface.vlan == earlier.vlan || interface.mac != earlier.mac)) {
        table.require("device").reject(
            fmt::format("interface {} also uses {}; to share it, they need {}", quote(earlier.name),
                        quote(earlier.device),
                        interface.vlan == earlier.vlan ? "a different vlan each" : "the same mac, or none"));
    }
}

}  // namespace

std::vector<route_config> interface_config::all_routes() const {
    std::vector<route_config> all;
    all.reserve(gateways.size() + routes.size());
    for (const auto& gateway : gateways) {
        all.push_back({ip_prefix{gateway, 0}.network(), gateway});
    }
    all.insert(all.end(), routes.begin(), routes.end());
    return all;
}

std::vector<interface_config> read_interfaces(const setting& tables) {
    std::vector<interface_config> interfaces;
    for (const auto& table : tables.children) {
        if (interfaces.size() == most_interfaces) {
            table.reject(fmt::format("there can be at most {} interfaces", most_interfaces));
        }
        auto interface = read_interface(table, interfaces);
        for (const auto& earlier : interfaces) {
            check_pair(table, interface, earlier);
        }
        interfaces.push_back(std::move(interface));
    }
    for (const auto& table : tables.children) {
        const auto& name = table.require("name");
        if (std::ranges::find(interfaces, read_name(name), &interface_config::device) != interfaces.end()) {
            name.reject(
                fmt::format("{} is also a device; the relay creates a host interface with this name, "
                            "so choose another",
                            name.shown));
        }
    }
    return interfaces;
}

}  // namespace mcrelay
