#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>

#include "common/address.hpp"

struct nl_sock;

namespace mcrelay::dataplane {

struct link_settings {
    std::optional<mac_address> mac;
    std::optional<unsigned> mtu;
    std::optional<bool> up;
    std::optional<bool> arp;
};

struct kernel_link {
    int index = 0;
    std::string name;
    // Every field is set.
    link_settings settings;
    bool is_ethernet = false;
    bool has_carrier = false;
    // "veth", for one. Empty for a physical NIC.
    std::string kind;
};

struct kernel_route {
    int link = 0;
    // Empty where the destination is on the link.
    std::optional<ip_address> gateway;
    // 0 where the route sets none.
    unsigned mtu = 0;
};

// A route in the main table, to be added or removed.
struct route_entry {
    ip_prefix to;
    // Empty for the subnet of one of the link's addresses.
    std::optional<ip_address> via;
    std::optional<ip_address> source;
    unsigned metric = 0;
};

enum class neighbour_state : std::uint8_t { absent, resolving, failed, stale, reachable, permanent };

struct kernel_neighbour {
    int link = 0;
    ip_address address;
    neighbour_state state = neighbour_state::absent;
    // Meaningful from `stale` on.
    mac_address mac;
};

using netlink_socket = std::unique_ptr<nl_sock, void (*)(nl_sock*)>;

// Questions and orders to the kernel's network stack. Orders throw error_kind::system.
class netlink {
public:
    netlink();

    [[nodiscard]] std::optional<kernel_link> find_link(const std::string& name) const;
    [[nodiscard]] std::optional<kernel_link> find_link(int link) const;
    [[nodiscard]] bool has_xdp_program(int link) const;
    void change_link(int link, const link_settings& settings) const;
    // Any but an IPv6 link-local one.
    [[nodiscard]] std::optional<ip_address> any_address_of(int link) const;
    // Each is false if the link has it already. The kernel then tells nobody of a change.
    [[nodiscard]] bool add_address(int link, const ip_prefix& prefix) const;
    [[nodiscard]] bool add_route(int link, const route_entry& wanted) const;
    // It need not be there.
    void remove_route(int link, const route_entry& unwanted) const;

    // As the kernel would route a packet, policy rules included. Link 0 is any.
    [[nodiscard]] std::optional<kernel_route> find_route(const ip_address& destination,
                                                         const std::optional<ip_address>& source,
                                                         int link) const;
    [[nodiscard]] kernel_neighbour find_neighbour(int link, const ip_address& address) const;
    // Has the kernel resolve or confirm it, as a packet of its own would. False if its table is full.
    [[nodiscard]] bool use_neighbour(int link, const ip_address& address) const;

private:
    netlink_socket socket_;
};

// The kernel's notifications.
class netlink_monitor {
public:
    struct changes {
        bool routes = false;
        // Notifications overflowed, so everything must be read again.
        bool lost = false;
    };

    netlink_monitor();

    // Does not wait.
    changes read(const std::function<void(const kernel_neighbour&)>& on_neighbour) const;

private:
    netlink_socket socket_;
};

}  // namespace mcrelay::dataplane
