#include <linux/if.h>
#include <net/if_arp.h>
#include <netlink/route/addr.h>
#include <netlink/route/link.h>
#include <netlink/route/route.h>

#include "dataplane/port/netlink.hpp"
#include "dataplane/port/netlink_handles.hpp"

namespace mcrelay::dataplane {
namespace {

std::optional<kernel_link> read_link(nl_sock* socket, int index, const char* name) {
    rtnl_link* found = nullptr;
    if (rtnl_link_get_kernel(socket, index, name, &found) < 0) {
        return std::nullopt;
    }
    const auto link = owned(found, rtnl_link_put);
    const unsigned flags = rtnl_link_get_flags(found);
    const char* kind = rtnl_link_get_type(found);
    return kernel_link{
        .index = rtnl_link_get_ifindex(found),
        .name = rtnl_link_get_name(found),
        .settings = {.mac = mac_from_netlink(rtnl_link_get_addr(found)),
                     .mtu = rtnl_link_get_mtu(found),
                     .up = (flags & IFF_UP) != 0,
                     .arp = (flags & IFF_NOARP) == 0},
        .is_ethernet = rtnl_link_get_arptype(found) == ARPHRD_ETHER,
        .has_carrier = (flags & IFF_LOWER_UP) != 0,
        .kind = kind == nullptr ? "" : kind,
    };
}

auto make_route(int link, const route_entry& entry) {
    auto route = owned(rtnl_route_alloc(), rtnl_route_put);
    const auto destination = to_netlink(entry.to.address);
    nl_addr_set_prefixlen(destination.get(), static_cast<int>(entry.to.length));
    rtnl_route_set_dst(route.get(), destination.get());
    rtnl_route_set_priority(route.get(), entry.metric);
    // A subnet's route must equal the kernel's own in every respect, or IPv4 would keep both.
    rtnl_route_set_protocol(route.get(), entry.via ? RTPROT_STATIC : RTPROT_KERNEL);
    if (entry.source) {
        rtnl_route_set_pref_src(route.get(), to_netlink(*entry.source).get());
    }
    auto* hop = rtnl_route_nh_alloc();
    rtnl_route_nh_set_ifindex(hop, link);
    if (entry.via) {
        rtnl_route_nh_set_gateway(hop, to_netlink(*entry.via).get());
    }
    rtnl_route_add_nexthop(route.get(), hop);
    return route;
}

bool was_added(int result, std::string_view attempt) {
    check_netlink(result == -NLE_EXIST ? 0 : result, attempt);
    return result != -NLE_EXIST;
}

}  // namespace

netlink::netlink() : socket_(connect_netlink()) {}

std::optional<kernel_link> netlink::find_link(const std::string& name) const {
    return read_link(socket_.get(), 0, name.c_str());
}

std::optional<kernel_link> netlink::find_link(int link) const {
    return read_link(socket_.get(), link, nullptr);
}

void netlink::change_link(int link, const link_settings& settings) const {
    const auto target = owned(rtnl_link_alloc(), rtnl_link_put);
    const auto change = owned(rtnl_link_alloc(), rtnl_link_put);
    rtnl_link_set_ifindex(target.get(), link);
    if (settings.mac) {
        const auto& bytes = settings.mac->bytes;
        rtnl_link_set_addr(change.get(),
                           owned(nl_addr_build(AF_LLC, bytes.data(), bytes.size()), nl_addr_put).get());
    }
    if (settings.mtu) {
        rtnl_link_set_mtu(change.get(), *settings.mtu);
    }
    if (settings.up) {
        (*settings.up ? rtnl_link_set_flags : rtnl_link_unset_flags)(change.get(), IFF_UP);
    }
    if (settings.arp) {
        (*settings.arp ? rtnl_link_unset_flags : rtnl_link_set_flags)(change.get(), IFF_NOARP);
    }
    check_netlink(rtnl_link_change(socket_.get(), target.get(), change.get(), 0),
                  "set its MAC, MTU and flags");
}

std::optional<ip_address> netlink::any_address_of(int link) const {
    nl_cache* found = nullptr;
    check_netlink(rtnl_addr_alloc_cache(socket_.get(), &found), "list addresses");
    const auto cache = owned(found, nl_cache_free);
    for (auto* object = nl_cache_get_first(found); object != nullptr; object = nl_cache_get_next(object)) {
        auto* entry = reinterpret_cast<rtnl_addr*>(object);
        const bool automatic =
            rtnl_addr_get_family(entry) == AF_INET6 && rtnl_addr_get_scope(entry) == RT_SCOPE_LINK;
        if (rtnl_addr_get_ifindex(entry) == link && !automatic) {
            return ip_from_netlink(rtnl_addr_get_local(entry));
        }
    }
    return std::nullopt;
}

bool netlink::add_address(int link, const ip_prefix& prefix) const {
    const auto entry = owned(rtnl_addr_alloc(), rtnl_addr_put);
    rtnl_addr_set_ifindex(entry.get(), link);
    rtnl_addr_set_local(entry.get(), to_netlink(prefix.address).get());
    rtnl_addr_set_prefixlen(entry.get(), static_cast<int>(prefix.length));
    if (!prefix.address.is_v4()) {
        // Duplicate detection would leave the address mute for a second after the relay says it is ready.
        rtnl_addr_set_flags(entry.get(), IFA_F_NODAD);
    }
    return was_added(rtnl_addr_add(socket_.get(), entry.get(), NLM_F_EXCL), "add " + prefix.to_string());
}

bool netlink::add_route(int link, const route_entry& wanted) const {
    return was_added(rtnl_route_add(socket_.get(), make_route(link, wanted).get(), NLM_F_APPEND),
                     fmt::format("route {} through {}", wanted.to.to_string(),
                                 wanted.via ? wanted.via->to_string() : "the interface"));
}

void netlink::remove_route(int link, const route_entry& unwanted) const {
    rtnl_route_delete(socket_.get(), make_route(link, unwanted).get(), 0);
}

}  // namespace mcrelay::dataplane
