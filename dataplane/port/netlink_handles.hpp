#pragma once

#include <cstring>
#include <memory>
#include <new>
#include <optional>

#include <netlink/netlink.h>

#include "common/address.hpp"
#include "common/error.hpp"
#include "dataplane/port/netlink.hpp"

// Ownership and conversions for libnl, shared by the files that implement netlink.hpp.
namespace mcrelay::dataplane {

template <typename Object>
std::unique_ptr<Object, void (*)(Object*)> owned(Object* object, void (*release)(Object*)) {
    if (object == nullptr) {
        throw std::bad_alloc();
    }
    return {object, release};
}

inline void check_netlink(int result, std::string_view attempt) {
    if (result < 0) {
        fail(error_kind::system, "cannot {}: {}", attempt, nl_geterror(result));
    }
}

inline netlink_socket connect_netlink() {
    auto socket = owned(nl_socket_alloc(), nl_socket_free);
    check_netlink(nl_connect(socket.get(), NETLINK_ROUTE), "open a netlink socket");
    return socket;
}

inline std::uint8_t socket_family(const ip_address& address) {
    return address.is_v4() ? AF_INET : AF_INET6;
}

inline auto to_netlink(const ip_address& address) {
    return owned(nl_addr_build(socket_family(address), address.bytes().data(), address.bytes().size()),
                 nl_addr_put);
}

inline std::optional<ip_address> ip_from_netlink(const nl_addr* address) {
    if (address == nullptr) {
        return std::nullopt;
    }
    return ip_address::from_bytes(
        {static_cast<const char*>(nl_addr_get_binary_addr(address)), nl_addr_get_len(address)});
}

inline mac_address mac_from_netlink(const nl_addr* address) {
    mac_address mac;
    if (address != nullptr && nl_addr_get_len(address) == mac.bytes.size()) {
        std::memcpy(mac.bytes.data(), nl_addr_get_binary_addr(address), mac.bytes.size());
    }
    return mac;
}

}  // namespace mcrelay::dataplane
