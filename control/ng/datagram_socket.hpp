#pragma once

#include <array>
#include <memory>
#include <span>
#include <string_view>
#include <vector>

#include "common/file_descriptor.hpp"
#include "common/socket_address.hpp"

namespace mcrelay::control::ng {

// A UDP socket that never blocks, and replies from the address that was asked. On a wildcard address
// the kernel might pick another, which Kamailio's connected socket would not accept.
class datagram_socket {
public:
    static constexpr std::size_t largest_datagram = 65'507;

    struct return_path {
        socket_address peer;
        // The kernel's message about the local address.
        alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(in6_pktinfo))> control{};
        std::size_t control_size = 0;
    };

    struct datagram {
        // Valid until the next ones are received.
        std::string_view bytes;
        return_path path;
    };

    // In a pair, the address may be with the other node for now.
    datagram_socket(const ip_endpoint& place, bool may_be_elsewhere);

    [[nodiscard]] int descriptor() const { return socket_.get(); }
    std::span<const datagram> receive();
    // One that cannot be sent is lost, and its request will come again.
    // Replies leave together, which wakes their reader once. True for the first since the last flush.
    bool queue(std::string bytes, const return_path& path);
    void flush();

private:
    // Then the loop's other work has its turn.
    static constexpr std::size_t most_at_once = 32;
    static constexpr std::size_t slot_size = 65'536;
    file_descriptor socket_;
    std::vector<std::pair<std::string, return_path>> queued_;

    std::unique_ptr<std::array<char, most_at_once * slot_size>> buffer_;
    std::array<datagram, most_at_once> received_;
};

}  // namespace mcrelay::control::ng
