#include "dataplane/pipeline/host_admission.hpp"

#include <netinet/icmp6.h>
#include <netinet/in.h>
#include <netinet/ip6.h>
#include <rte_hash_crc.h>

#include "dataplane/pipeline/headers.hpp"
#include "dataplane/port/network.hpp"

namespace mcrelay::dataplane {
namespace {

// The rest of the queue is kept for address resolution, without which no session has a next hop.
constexpr std::size_t most_queued_of_others = std::size_t{network::host_queue_capacity} / 8 * 7;

// Neighbour discovery that has passed a router is void (RFC 4861 section 7.1), and would use up the
// router's own share.
bool is_neighbour_traffic(const packet& current) {
    const std::uint8_t* header = current.network;
    const auto type = read16(header - 2);
    return type == RTE_ETHER_TYPE_ARP ||
           (type == RTE_ETHER_TYPE_IPV6 && current.network_size() > ipv6::size &&
            header[ipv6::next_header] == IPPROTO_ICMPV6 && header[offsetof(ip6_hdr, ip6_hlim)] == 255 &&
            (header[ipv6::size] == ND_NEIGHBOR_SOLICIT || header[ipv6::size] == ND_NEIGHBOR_ADVERT));
}

// The kernel ends TCP for the message relay. A SYN is ordinary traffic, so a flood of them spares it.
bool is_message_traffic(const packet& current, const topology& layout) {
    return current.protocol == IPPROTO_TCP && !layout.is_media_port(read16(current.transport_header + 2)) &&
           (current.transport_header[tcp::flags] & (tcp::syn | tcp::ack)) != tcp::syn;
}

// By value, because rte_hash_crc reads whole words from wherever it is pointed, aligned or not.
std::uint32_t hash_of_source_mac(const packet& current) {
    const std::uint8_t* source = data_of(current.buffer) + sizeof(mac_address);
    return rte_hash_crc_2byte(load<std::uint16_t>(source + 4),
                              rte_hash_crc_4byte(load<std::uint32_t>(source), 0));
}

std::uint32_t hash_of(const ip_address& address) {
    return rte_hash_crc_8byte(address.word(1), rte_hash_crc_8byte(address.word(0), 0));
}

// Only a whole packet for one of the relay's addresses has been read as far as its source.
std::uint32_t hash_of_source(const packet& current) {
    return current.protocol == IPPROTO_NONE ? hash_of_source_mac(current) : hash_of(current.key.remote);
}

}  // namespace

host_admission::allowance::allowance(std::uint64_t packets_per_second) {
    all_.set_rate(packets_per_second);
    for (auto& share : shares_) {
        share.set_rate(packets_per_second);
    }
}

bool host_admission::allowance::admit(std::uint32_t sender_hash, instant now) {
    auto& share = shares_[sender_hash % shares_.size()];
    if (share.has_room(now)) {
        share.take(shares_.size(), now);
    } else if (!all_.has_room(now)) {
        return false;
    }
    // Even without room, so that the shares come out of the rate and not on top of it.
    all_.take(1, now);
    return true;
}

host_admission::host_admission(const config& settings, const topology& layout)
    : layout_(layout),
      neighbour_traffic_(settings.dataplane.host_packets_per_second),
      message_traffic_(settings.msrp.packets_per_second),
      other_traffic_(settings.dataplane.host_packets_per_second) {}

std::optional<drop_reason> host_admission::admit(const packet& current, std::size_t queued, instant now) {
    const bool resolves = is_neighbour_traffic(current);
    if (!resolves && queued >= most_queued_of_others) {
        return drop_reason::host_queue_full;
    }
    auto& kind = resolves                               ? neighbour_traffic_
                 : is_message_traffic(current, layout_) ? message_traffic_
                                                        : other_traffic_;
    if (!kind.admit(resolves ? hash_of_source_mac(current) : hash_of_source(current), now)) {
        return drop_reason::host_rate_limit;
    }
    return std::nullopt;
}

}  // namespace mcrelay::dataplane
