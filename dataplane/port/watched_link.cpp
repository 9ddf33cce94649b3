#include "dataplane/port/watched_link.hpp"

#include <cstring>

#include <linux/if_packet.h>
#include <sys/socket.h>

#include "common/error.hpp"

namespace mcrelay::dataplane {

// A packet socket without a protocol receives nothing.
watched_link::watched_link(const netlink& kernel, int index)
    : kernel_(kernel), index_(index), socket_(socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, 0)) {
    const sockaddr_ll place{.sll_family = AF_PACKET, .sll_ifindex = index};
    if (!socket_.is_open() ||
        bind(socket_.get(), reinterpret_cast<const sockaddr*>(&place), sizeof(place)) != 0) {
        fail(error_kind::system, "cannot open a packet socket on its device: {}{}", std::strerror(errno),
             errno == EPERM ? "; it needs CAP_NET_RAW" : "");
    }
}

std::optional<kernel_link> watched_link::read() const {
    sockaddr_ll place{};
    socklen_t size = sizeof(place);
    getsockname(socket_.get(), reinterpret_cast<sockaddr*>(&place), &size);
    return place.sll_ifindex == index_ ? kernel_.find_link(index_) : std::nullopt;
}

void watched_link::hear_every_mac() {
    if (!hears_every_mac_) {
        const packet_mreq request{.mr_ifindex = index_, .mr_type = PACKET_MR_PROMISC};
        hears_every_mac_ =
            setsockopt(socket_.get(), SOL_PACKET, PACKET_ADD_MEMBERSHIP, &request, sizeof(request)) == 0;
    }
}

}  // namespace mcrelay::dataplane
