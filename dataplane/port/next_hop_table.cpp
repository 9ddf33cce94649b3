#include "dataplane/port/next_hop_table.hpp"

#include <algorithm>
#include <ranges>

#include "common/log.hpp"

namespace mcrelay::dataplane {

std::optional<interface_index> next_hop_table::interface_of(int link) const {
    const auto found = std::ranges::find(layout_.interfaces, link, &interface::link);
    if (found == layout_.interfaces.end()) {
        return std::nullopt;
    }
    return static_cast<interface_index>(found - layout_.interfaces.begin());
}

std::optional<route> next_hop_table::find_route(const ip_address& destination,
                                                std::optional<local_index> source, bool pinned) const {
    const auto through = [&](int link, const std::optional<ip_address>& from) -> std::optional<route> {
        const auto found = kernel_.find_route(destination, from, link);
        const auto index = found ? interface_of(found->link) : std::nullopt;
        if (!index) {
            return std::nullopt;
        }
        const unsigned mtu = layout_.interfaces[*index].mtu;
        return route{*index, found->gateway.value_or(destination),
                     static_cast<std::uint16_t>(found->mtu == 0 ? mtu : std::min(mtu, found->mtu))};
    };
    if (!source) {
        auto best = through(0, std::nullopt);
        for (const auto& candidate : layout_.interfaces) {
            best = best ? best : through(candidate.link, std::nullopt);
        }
        return best;
    }
    const auto& local = layout_.locals[*source];
    const int own_link = layout_.interfaces[local.interface].link;
    auto best = through(pinned ? own_link : 0, local.address);
    // The host's best route may use a management NIC. IPv6 heeds the link only if it has no source.
    return best ? best : through(own_link, std::nullopt);
}

next_hop_ref next_hop_table::acquire(const route& way) {
    const auto [entry, is_new] = hops_.try_emplace({way.interface, way.next_hop});
    if (is_new) {
        auto& hop = *(entry->second = &memory_.create<next_hop>());
        hop.address = way.next_hop;
        hop.table = this;
        hop.destination.store({.interface = way.interface});
        resolve(way.interface, way.next_hop);
    }
    return entry->second;
}

void intrusive_ptr_release(next_hop* hop) {
    if (--hop->users == 0) {
        hop->table->hops_.erase({hop->destination.load().interface, hop->address});
        hop->table->memory_.destroy(*hop);
    }
}

void next_hop_table::resolve(interface_index interface, const ip_address& address) {
    const int link = layout_.interfaces[interface].link;
    // Read first: using a static entry would make it dynamic.
    const auto neighbour = kernel_.find_neighbour(link, address);
    if (!learn(neighbour) || !is_resolving_ || neighbour.state >= neighbour_state::reachable) {
        return;
    }
    if (!kernel_.use_neighbour(link, address) && !std::exchange(warned_of_overflow_, true)) {
        log::warning("the kernel's neighbour table is full; raise net.ipv{}.neigh.default.gc_thresh3",
                     address.is_v4() ? 4 : 6);
    }
}

// Routers are few. Any further neighbours are resolved by their first packet.
void next_hop_table::start_resolving() {
    constexpr std::size_t most_at_once = 256;
    is_resolving_ = true;
    for (const auto& [name, hop] : hops_ | std::views::take(most_at_once)) {
        resolve(name.first, name.second);
    }
}

// False for a neighbour that no leg uses.
bool next_hop_table::learn(const kernel_neighbour& neighbour) {
    const auto index = interface_of(neighbour.link);
    const auto found = index ? hops_.find({*index, neighbour.address}) : hops_.end();
    if (found == hops_.end()) {
        return false;
    }
    auto& hop = *found->second;
    const auto before = hop.destination.load();
    link_destination now{neighbour.mac, neighbour.state, *index};
    if (neighbour.state == neighbour_state::absent || neighbour.state == neighbour_state::resolving) {
        // The kernel forgets neighbours that it does not talk to itself. Only a failure proves one gone.
        now = before;
        now.state = before.is_usable() ? neighbour_state::stale : before.state;
    }
    hop.destination.store(now);
    resolved_ = resolved_ || (now.is_usable() && !before.is_usable());
    return true;
}

next_hop_table::changes next_hop_table::follow_kernel() {
    const auto seen = monitor_.read([this](const kernel_neighbour& neighbour) { learn(neighbour); });
    if (seen.lost) {
        for (const auto& [name, hop] : hops_) {
            learn(kernel_.find_neighbour(layout_.interfaces[name.first].link, name.second));
        }
    }
    kernel_changes_ += seen.routes || seen.lost ? 1 : 0;
    return {.routes = seen.routes || seen.lost, .resolved = std::exchange(resolved_, false)};
}

}  // namespace mcrelay::dataplane
