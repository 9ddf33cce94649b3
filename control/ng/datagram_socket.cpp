#include "control/ng/datagram_socket.hpp"

#include <algorithm>
#include <cerrno>
#include <cstddef>

#include "common/error.hpp"
#include "common/log.hpp"

namespace mcrelay::control::ng {
namespace {

// The kernel cuts it to net.core.rmem_max.
constexpr int wanted_receive_buffer = 4 << 20;

msghdr header_for(iovec& payload, datagram_socket::return_path& path, std::size_t control_size) {
    return {.msg_name = path.peer.get(),
            .msg_namelen = path.peer.size,
            .msg_iov = &payload,
            .msg_iovlen = 1,
            .msg_control = path.control.data(),
            .msg_controllen = control_size};
}

// The reply need not leave by the interface that the request came in by.
void forget_interface(cmsghdr& control) {
    const auto offset = control.cmsg_level == IPPROTO_IP ? offsetof(in_pktinfo, ipi_ifindex)
                                                         : offsetof(in6_pktinfo, ipi6_ifindex);
    std::memset(CMSG_DATA(&control) + offset, 0, sizeof(int));
}

}  // namespace

datagram_socket::datagram_socket(const ip_endpoint& place, bool may_be_elsewhere)
    : socket_(
          socket(place.address.is_v4() ? AF_INET : AF_INET6, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)),
      buffer_(std::make_unique_for_overwrite<decltype(buffer_)::element_type>()) {
    socket_address address(place);
    const int binds_freely = may_be_elsewhere ? 1 : 0;
    setsockopt(socket_.get(), IPPROTO_IP, IP_FREEBIND, &binds_freely, sizeof(binds_freely));
    if (!socket_.is_open() || bind(socket_.get(), address.get(), address.size) != 0) {
        fail(error_kind::system, "ng.listen: cannot listen on {}: {}", place.to_string(),
             std::strerror(errno));
    }
    setsockopt(socket_.get(), SOL_SOCKET, SO_RCVBUF, &wanted_receive_buffer, sizeof(wanted_receive_buffer));
    if (place.address.is_unspecified()) {
        const int on = 1;
        const bool is_v4 = place.address.is_v4();
        setsockopt(socket_.get(), is_v4 ? IPPROTO_IP : IPPROTO_IPV6, is_v4 ? IP_PKTINFO : IPV6_RECVPKTINFO,
                   &on, sizeof(on));
    }
}

std::span<const datagram_socket::datagram> datagram_socket::receive() {
    std::array<iovec, most_at_once> payloads{};
    std::array<mmsghdr, most_at_once> headers{};
    for (std::size_t slot = 0; slot < most_at_once; ++slot) {
        auto& path = received_[slot].path = {};
        payloads[slot] = {buffer_->data() + slot * slot_size, slot_size};
        headers[slot].msg_hdr = header_for(payloads[slot], path, path.control.size());
    }
    const auto count = static_cast<std::size_t>(
        std::max(recvmmsg(socket_.get(), headers.data(), most_at_once, 0, nullptr), 0));
    for (std::size_t slot = 0; slot < count; ++slot) {
        auto& [header, size] = headers[slot];
        if (auto* control = CMSG_FIRSTHDR(&header)) {
            forget_interface(*control);
        }
        auto& [bytes, path] = received_[slot];
        bytes = {static_cast<const char*>(payloads[slot].iov_base), size};
        path.peer.size = header.msg_namelen;
        path.control_size = header.msg_controllen;
    }
    return std::span(received_).first(count);
}

bool datagram_socket::queue(std::string bytes, const return_path& path) {
    queued_.emplace_back(std::move(bytes), path);
    return queued_.size() == 1;
}

void datagram_socket::flush() {
    std::vector<iovec> payloads;
    std::vector<mmsghdr> headers;
    payloads.reserve(queued_.size());
    headers.reserve(queued_.size());
    for (auto& [bytes, path] : queued_) {
        headers.push_back(
            {header_for(payloads.emplace_back(iovec{bytes.data(), bytes.size()}), path, path.control_size)});
    }
    for (std::size_t next = 0; next < headers.size();) {
        const int sent =
            sendmmsg(socket_.get(), &headers[next], static_cast<unsigned>(headers.size() - next), 0);
        if (sent < 0) {
            log::debug("cannot send an ng reply: {}", std::strerror(errno));
        }
        next += static_cast<std::size_t>(std::max(sent, 1));
    }
    queued_.clear();
}

}  // namespace mcrelay::control::ng
