#include <netinet/in.h>

#include "dataplane/pipeline/checksum.hpp"
#include "dataplane/pipeline/headers.hpp"
#include "dataplane/pipeline/stages.hpp"

namespace mcrelay::dataplane {
namespace {

constexpr int most_extension_headers = 8;

bool is_relayed(std::uint8_t protocol) {
    return protocol == IPPROTO_GRE || protocol == IPPROTO_UDP || protocol == IPPROTO_TCP;
}

verdict parse_ethernet(packet& current, const topology& layout) {
    const rte_mbuf* buffer = current.buffer;
    std::uint8_t* frame = data_of(buffer);
    current.end = frame + buffer->data_len;
    current.network = frame + ethernet_size;
    current.protocol = IPPROTO_NONE;
    if (buffer->data_len < ethernet_size + vlan_tag_size) [[unlikely]] {
        return drop(drop_reason::truncated);
    }
    // Some virtual functions strip the tag unasked.
    std::uint16_t tag = (buffer->ol_flags & RTE_MBUF_F_RX_VLAN_STRIPPED) != 0 ? buffer->vlan_tci : 0;
    if (read16(frame + mac_pair_size) == RTE_ETHER_TYPE_VLAN) {
        tag = read16(frame + ethernet_size);
        current.network += vlan_tag_size;
    }
    current.interface = 0;
    if (current.via != entrance::wire) [[unlikely]] {
        return proceed;
    }
    current.vlan_priority = static_cast<std::uint8_t>(tag >> vlan_priority_shift);
    for (const auto& candidate : layout.interfaces) {
        if (candidate.port == current.port && candidate.vlan == (tag & 0xfffU)) {
            if (std::memcmp(frame, &candidate.mac, sizeof(mac_address)) == 0) [[likely]] {
                return proceed;
            }
            return load<mac_address>(frame).is_group() ? to_host : drop(drop_reason::wrong_mac);
        }
        ++current.interface;
    }
    return drop(drop_reason::unknown_vlan);
}

// Cuts off the padding, and learns which of the relay's addresses the packet is for.
verdict enter_network(packet& current, const topology& layout, std::size_t size,
                      const ip_address& destination) {
    if (size > current.network_size()) [[unlikely]] {
        return drop(current.buffer->data_len + 128 > largest_frame ? drop_reason::oversized
                                                                   : drop_reason::truncated);
    }
    current.end = current.network + size;
    const auto local = layout.locals.find(destination);
    current.key.local = local.value_or(0);
    return local ? proceed : to_host;
}

verdict parse_ipv4(packet& current, const topology& layout) {
    const std::uint8_t* header = current.network;
    if (current.network_size() < ipv4::size) [[unlikely]] {
        return drop(drop_reason::truncated);
    }
    const std::size_t header_size = std::size_t{4} * (header[0] & 0xfU);
    const std::size_t size = read16(header + ipv4::total_length);
    if (header[0] >> 4U != 4 || header_size < ipv4::size || size < header_size) [[unlikely]] {
        return drop(drop_reason::bad_ip_header);
    }
    if (const auto entered =
            enter_network(current, layout, size, ip_address::from_v4(header + ipv4::destination));
        !entered.proceeds()) [[unlikely]] {
        return entered;
    }
    // In software: for a tunnel, a NIC's verdict is about the inner header.
    auto sum = checksum::of(header, ipv4::size);
    if (header_size > ipv4::size) [[unlikely]] {
        sum = checksum::of(header, header_size);
    }
    if (!sum.is_valid()) [[unlikely]] {
        return drop(drop_reason::bad_ip_checksum);
    }
    const auto fragment = read16(header + ipv4::fragment);
    current.is_ipv6 = false;
    current.traffic_class = header[1];
    current.flow_label = 0;
    current.dont_fragment = (fragment & ipv4::dont_fragment) != 0;
    current.key.remote = ip_address::from_v4(header + ipv4::source);
    current.transport_header = current.network + header_size;
    const auto protocol = header[ipv4::protocol];
    if ((fragment & ipv4::fragment_bits) != 0) [[unlikely]] {
        return is_relayed(protocol) ? verdict{fate::reassemble} : to_host;
    }
    current.protocol = protocol;
    return proceed;
}

verdict skip_extension_headers(packet& current, std::uint8_t next) {
    for (int count = 0; count <= most_extension_headers; ++count) {
        if (next != IPPROTO_HOPOPTS && next != IPPROTO_DSTOPTS && next != IPPROTO_ROUTING &&
            next != IPPROTO_FRAGMENT) [[likely]] {
            current.protocol = next;
            return proceed;
        }
        const std::uint8_t* header = current.transport_header;
        if (current.transport_size() < 8) {
            return drop(drop_reason::truncated);
        }
        const std::size_t size = next == IPPROTO_FRAGMENT ? ipv6::fragment_header_size : 8 + 8 * header[1];
        if (current.transport_size() < size) {
            return drop(drop_reason::truncated);
        }
        const bool goes_further = next == IPPROTO_ROUTING && header[3] != 0;
        if (goes_further || (next == IPPROTO_HOPOPTS && count > 0)) {
            break;
        }
        if (next == IPPROTO_FRAGMENT && (read16(header + 2) & ipv6::fragment_bits) != 0) {
            return is_relayed(header[0]) || header[0] == IPPROTO_DSTOPTS ? verdict{fate::reassemble}
                                                                         : to_host;
        }
        next = header[0];
        current.transport_header += size;
    }
    return drop(drop_reason::bad_ip_header);
}

verdict parse_ipv6(packet& current, const topology& layout) {
    const std::uint8_t* header = current.network;
    if (current.network_size() < ipv6::size) [[unlikely]] {
        return drop(drop_reason::truncated);
    }
    const auto destination = ip_address::from_v6(header + ipv6::destination);
    current.key.remote = ip_address::from_v6(header + ipv6::source);
    // A mapped address would pass for the IPv4 party that it names.
    if (header[0] >> 4U != 6 || destination.is_v4() || current.key.remote.is_v4()) [[unlikely]] {
        return drop(drop_reason::bad_ip_header);
    }
    if (const auto entered =
            enter_network(current, layout, ipv6::size + read16(header + ipv6::payload_length), destination);
        !entered.proceeds()) [[unlikely]] {
        return entered;
    }
    current.is_ipv6 = true;
    current.traffic_class = static_cast<std::uint8_t>(read16(header) >> 4U);
    current.flow_label = read32(header) & ipv6::flow_label_bits;
    current.dont_fragment = false;
    current.transport_header = current.network + ipv6::size;
    return skip_extension_headers(current, header[ipv6::next_header]);
}

verdict parse_gre(packet& current, const std::uint8_t* header) {
    const auto size = static_cast<std::size_t>(current.end - header);
    if (size < gre::size) [[unlikely]] {
        return drop(drop_reason::truncated);
    }
    const auto flags = read16(header);
    if ((flags & gre::must_be_zero) != 0) [[unlikely]] {
        return drop(drop_reason::bad_gre_header);
    }
    if (size < gre::header_size(flags)) [[unlikely]] {
        return drop(drop_reason::truncated);
    }
    // Not the inner header's own length: bytes behind it would travel free.
    current.volume = static_cast<std::uint16_t>(size - gre::header_size(flags));
    return proceed;
}

verdict parse_keyed_gre(packet& current) {
    const std::uint8_t* header = current.transport_header;
    if (const auto parsed = parse_gre(current, header); !parsed.proceeds()) [[unlikely]] {
        return parsed;
    }
    const auto flags = read16(header);
    if ((flags & gre::has_key) == 0) [[unlikely]] {
        return drop(drop_reason::missing_gre_key);
    }
    current.key.carrier = transport::keyed_gre;
    current.key.selector = read32(header + gre::key_offset(flags));
    current.source_port = 0;
    return proceed;
}

verdict parse_ports(packet& current, const topology& layout, transport carrier, std::size_t header_size) {
    if (current.transport_size() < header_size) [[unlikely]] {
        return drop(drop_reason::truncated);
    }
    const auto port = read16(current.transport_header + 2);
    current.key.carrier = carrier;
    current.key.selector = port;
    current.source_port = read16(current.transport_header);
    return layout.is_media_port(port) ? proceed : to_host;
}

verdict parse_udp(packet& current, const topology& layout) {
    if (const auto parsed = parse_ports(current, layout, transport::gre_in_udp, udp::size);
        !parsed.proceeds()) {
        return parsed;
    }
    const std::uint8_t* header = current.transport_header;
    const std::size_t size = read16(header + udp::length);
    if (size < udp::size || size > current.transport_size()) [[unlikely]] {
        return drop(drop_reason::bad_udp_header);
    }
    if (current.is_ipv6 && load<std::uint16_t>(header + udp::checksum) == 0) [[unlikely]] {
        return drop(drop_reason::bad_transport_checksum);
    }
    current.end = current.transport_header + size;
    return parse_gre(current, header + udp::size);
}

verdict parse_tcp(packet& current, const topology& layout) {
    if (const auto parsed = parse_ports(current, layout, transport::tcp, tcp::size); !parsed.proceeds()) {
        return parsed;
    }
    const std::size_t header_size = std::size_t{4} * (current.transport_header[tcp::data_offset] >> 4U);
    if (header_size < tcp::size || header_size > current.transport_size()) [[unlikely]] {
        return drop(drop_reason::bad_tcp_header);
    }
    current.volume = static_cast<std::uint16_t>(current.transport_size() - header_size);
    return proceed;
}

verdict parse_network(packet& current, const topology& layout) {
    switch (read16(current.network - 2)) {
    case RTE_ETHER_TYPE_IPV4:
        return parse_ipv4(current, layout);
    case RTE_ETHER_TYPE_IPV6:
        return parse_ipv6(current, layout);
    default:
        return to_host;
    }
}

}  // namespace

verdict parse_headers(packet& current, const topology& layout) {
    if (current.buffer->nb_segs > 1) [[unlikely]] {
        return {fate::gather};
    }
    verdict result = parse_ethernet(current, layout);
    result = result.proceeds() ? parse_network(current, layout) : result;
    if (!result.proceeds()) [[unlikely]] {
        return result;
    }
    current.key.via = current.via;
    switch (current.protocol) {
    case IPPROTO_GRE:
        return parse_keyed_gre(current);
    case IPPROTO_UDP:
        return parse_udp(current, layout);
    case IPPROTO_TCP:
        return parse_tcp(current, layout);
    default:
        return to_host;
    }
}

[[gnu::flatten]] bool parse_headers(burst& packets, const topology& layout) {
    bool are_whole = true;
    for (auto& current : packets) {
        current.result = parse_headers(current, layout);
        are_whole = are_whole && !current.result.is_in_pieces();
    }
    return are_whole;
}

}  // namespace mcrelay::dataplane
