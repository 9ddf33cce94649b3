#pragma once

#include <cstring>

#include <netinet/in.h>
#include <sys/socket.h>

#include "common/address.hpp"

namespace mcrelay {

// An endpoint as system calls take and return it.
class socket_address {
public:
    socket_address() = default;

    explicit socket_address(const ip_endpoint& place) {
        const auto bytes = place.address.bytes();
        if (place.address.is_v4()) {
            storage_.v4 = {.sin_family = AF_INET, .sin_port = htons(place.port)};
            std::memcpy(&storage_.v4.sin_addr, bytes.data(), bytes.size());
            size = sizeof(sockaddr_in);
        } else {
            storage_.v6 = {.sin6_family = AF_INET6, .sin6_port = htons(place.port)};
            std::memcpy(&storage_.v6.sin6_addr, bytes.data(), bytes.size());
        }
    }

    sockaddr* get() { return reinterpret_cast<sockaddr*>(&storage_); }

    [[nodiscard]] ip_endpoint endpoint() const {
        return {storage_.v4.sin_family == AF_INET ? ip_address::from_v4(&storage_.v4.sin_addr)
                                                  : ip_address::from_v6(&storage_.v6.sin6_addr),
                ntohs(storage_.v4.sin_port)};
    }

    socklen_t size = sizeof(sockaddr_in6);

private:
    union {
        sockaddr_in6 v6;
        sockaddr_in v4;
    } storage_{};
};

}  // namespace mcrelay
