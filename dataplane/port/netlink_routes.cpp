#include <cstdlib>

#include <linux/if_link.h>
#include <netlink/msg.h>
#include <netlink/route/neighbour.h>
#include <netlink/route/route.h>

#include "dataplane/port/netlink.hpp"
#include "dataplane/port/netlink_handles.hpp"

namespace mcrelay::dataplane {
namespace {

using message = std::unique_ptr<nl_msg, void (*)(nl_msg*)>;
using datagram = std::unique_ptr<nlmsghdr, void (*)(void*)>;

template <typename Header>
message make_request(int type, int flags, Header header) {
    auto request = owned(nlmsg_alloc_simple(type, NLM_F_REQUEST | flags), nlmsg_free);
    nlmsg_append(request.get(), &header, sizeof(header), NLMSG_ALIGNTO);
    return request;
}

void put_address(const message& request, int attribute, const ip_address& address) {
    nla_put(request.get(), attribute, static_cast<int>(address.bytes().size()), address.bytes().data());
}

// The length, or a negative libnl error.
int receive(nl_sock* socket, datagram& into) {
    sockaddr_nl sender{};
    unsigned char* bytes = nullptr;
    const int size = nl_recv(socket, &sender, &bytes, nullptr);
    into.reset(reinterpret_cast<nlmsghdr*>(bytes));
    return size;
}

// These requests get exactly one reply. Leaving out libnl's acknowledgement, sequence numbers and
// peek leaves two system calls of five.
datagram ask(nl_sock* socket, const message& request) {
    constexpr std::size_t largest_reply = 4096;
    datagram reply(static_cast<nlmsghdr*>(std::malloc(largest_reply)), std::free);
    check_netlink(nl_send(socket, request.get()), "ask the kernel");
    const auto size = recv(nl_socket_get_fd(socket), reply.get(), largest_reply, 0);
    check_netlink(size < 0                                             ? -nl_syserr2nlerr(errno)
                  : nlmsg_ok(reply.get(), static_cast<int>(size)) != 0 ? 0
                                                                       : -NLE_MSG_TRUNC,
                  "hear from the kernel");
    return reply;
}

message neighbour_request(int type, int flags, ndmsg header, const ip_address& address) {
    header.ndm_family = socket_family(address);
    auto request = make_request(type, flags, header);
    put_address(request, NDA_DST, address);
    return request;
}

neighbour_state state_from(unsigned bits) {
    if ((bits & (NUD_PERMANENT | NUD_NOARP)) != 0) {
        return neighbour_state::permanent;
    }
    if ((bits & NUD_REACHABLE) != 0) {
        return neighbour_state::reachable;
    }
    if ((bits & (NUD_STALE | NUD_DELAY | NUD_PROBE)) != 0) {
        return neighbour_state::stale;
    }
    return (bits & NUD_FAILED) != 0 ? neighbour_state::failed : neighbour_state::resolving;
}

std::optional<kernel_neighbour> parse_neighbour(nlmsghdr* header) {
    rtnl_neigh* parsed = nullptr;
    const bool about_a_neighbour = header->nlmsg_type == RTM_NEWNEIGH || header->nlmsg_type == RTM_DELNEIGH;
    if (!about_a_neighbour || rtnl_neigh_parse(header, &parsed) < 0) {
        return std::nullopt;
    }
    const auto entry = owned(parsed, rtnl_neigh_put);
    const auto address = ip_from_netlink(rtnl_neigh_get_dst(parsed));
    if (!address) {
        return std::nullopt;
    }
    return kernel_neighbour{
        .link = rtnl_neigh_get_ifindex(parsed),
        .address = *address,
        .state = header->nlmsg_type == RTM_DELNEIGH
                     ? neighbour_state::absent
                     : state_from(static_cast<unsigned>(rtnl_neigh_get_state(parsed))),
        .mac = mac_from_netlink(rtnl_neigh_get_lladdr(parsed)),
    };
}

}  // namespace

std::optional<kernel_route> netlink::find_route(const ip_address& destination,
                                                const std::optional<ip_address>& source, int link) const {
    const auto bits = static_cast<std::uint8_t>(destination.bytes().size() * 8);
    const auto request = make_request(RTM_GETROUTE, 0,
                                      rtmsg{.rtm_family = socket_family(destination),
                                            .rtm_dst_len = bits,
                                            .rtm_src_len = source ? bits : std::uint8_t{0},
                                            .rtm_flags = destination.is_v4() ? RTM_F_LOOKUP_TABLE : 0U});
    put_address(request, RTA_DST, destination);
    if (source) {
        put_address(request, RTA_SRC, *source);
    }
    if (link != 0) {
        nla_put_u32(request.get(), RTA_OIF, static_cast<std::uint32_t>(link));
    }
    const auto reply = ask(socket_.get(), request);
    rtnl_route* parsed = nullptr;
    if (reply->nlmsg_type != RTM_NEWROUTE || rtnl_route_parse(reply.get(), &parsed) < 0) {
        return std::nullopt;
    }
    const auto route = owned(parsed, rtnl_route_put);
    auto* hop = rtnl_route_nexthop_n(parsed, 0);
    // Given a link with no route, IPv4 guesses that the destination is on it, and names no table.
    if (hop == nullptr || rtnl_route_get_type(parsed) != RTN_UNICAST || rtnl_route_get_table(parsed) == 0) {
        return std::nullopt;
    }
    kernel_route found{.link = rtnl_route_nh_get_ifindex(hop),
                       .gateway = ip_from_netlink(rtnl_route_nh_get_gateway(hop))};
    if (!found.gateway) {
        found.gateway = ip_from_netlink(rtnl_route_nh_get_via(hop));
    }
    rtnl_route_get_metric(parsed, RTAX_MTU, &found.mtu);
    return link == 0 || link == found.link ? std::optional(found) : std::nullopt;
}

// libnl does not read this attribute. Without an answer the program is taken to be there.
bool netlink::has_xdp_program(int link) const {
    const auto request = make_request(RTM_GETLINK, 0, ifinfomsg{.ifi_index = link});
    nla_put_u32(request.get(), IFLA_EXT_MASK, RTEXT_FILTER_SKIP_STATS);
    const auto reply = ask(socket_.get(), request);
    const auto* xdp = reply->nlmsg_type == RTM_NEWLINK
                          ? nlmsg_find_attr(reply.get(), sizeof(ifinfomsg), IFLA_XDP)
                          : nullptr;
    const auto* mode = xdp == nullptr
                           ? nullptr
                           : nla_find(static_cast<nlattr*>(nla_data(xdp)), nla_len(xdp), IFLA_XDP_ATTACHED);
    return mode == nullptr || nla_get_u8(mode) != XDP_ATTACHED_NONE;
}

kernel_neighbour netlink::find_neighbour(int link, const ip_address& address) const {
    const auto reply = ask(socket_.get(), neighbour_request(RTM_GETNEIGH, 0, {.ndm_ifindex = link}, address));
    return parse_neighbour(reply.get()).value_or(kernel_neighbour{.link = link, .address = address});
}

bool netlink::use_neighbour(int link, const ip_address& address) const {
    const auto reply =
        ask(socket_.get(), neighbour_request(RTM_NEWNEIGH, NLM_F_CREATE | NLM_F_ACK,
                                             {.ndm_ifindex = link, .ndm_flags = NTF_USE}, address));
    return static_cast<const nlmsgerr*>(nlmsg_data(reply.get()))->error != -ENOBUFS;
}

netlink_monitor::netlink_monitor() : socket_(connect_netlink()) {
    // IPv4 drops the routes of a link that goes down, or of a deleted address, without a word.
    check_netlink(nl_socket_add_memberships(socket_.get(), RTNLGRP_NEIGH, RTNLGRP_LINK, RTNLGRP_IPV4_IFADDR,
                                            RTNLGRP_IPV6_IFADDR, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_ROUTE,
                                            RTNLGRP_IPV4_RULE, RTNLGRP_IPV6_RULE, 0),
                  "follow the kernel's routes");
    constexpr int buffer_bytes = 8 << 20;
    setsockopt(nl_socket_get_fd(socket_.get()), SOL_SOCKET, SO_RCVBUFFORCE, &buffer_bytes,
               sizeof(buffer_bytes));
    nl_socket_set_nonblocking(socket_.get());
}

netlink_monitor::changes netlink_monitor::read(
    const std::function<void(const kernel_neighbour&)>& on_neighbour) const {
    constexpr int most_at_once = 1024;
    changes seen;
    datagram notification(nullptr, std::free);
    for (int i = 0; i < most_at_once; ++i) {
        int size = receive(socket_.get(), notification);
        if (size <= 0) {
            seen.lost = size == -NLE_NOMEM;
            break;
        }
        for (auto* header = notification.get(); nlmsg_ok(header, size) != 0;
             header = nlmsg_next(header, &size)) {
            if (const auto neighbour = parse_neighbour(header)) {
                on_neighbour(*neighbour);
            }
            seen.routes =
                seen.routes || (header->nlmsg_type != RTM_NEWNEIGH && header->nlmsg_type != RTM_DELNEIGH);
        }
    }
    return seen;
}

}  // namespace mcrelay::dataplane
