#include <netinet/in.h>

#include "dataplane/pipeline/checksum.hpp"
#include "dataplane/pipeline/headers.hpp"
#include "dataplane/pipeline/splice_connection.hpp"
#include "dataplane/pipeline/stages.hpp"

// The payload stays where it is. New headers are written backwards from it, over the old ones.
namespace mcrelay::dataplane {
namespace {

constexpr std::uint32_t hop_limit = 64;

std::size_t network_header_size(const rule& match) {
    return match.to_ipv6 ? ipv6::size : ipv4::size;
}

// A packet that is fragmented, or goes on to another pass, needs its checksums finished.
bool leaves_whole(const packet& current) {
    const rule& match = *current.match;
    return !match.stays_inside && network_header_size(match) + current.transport_size() <= match.mtu;
}

// Sets, adds or removes the key, and returns where the GRE header now starts.
[[gnu::noinline]] std::uint8_t* rekey(std::uint8_t* header, const rule& match) {
    const auto old_flags = read16(header);
    const bool had_key = (old_flags & gre::has_key) != 0;
    const bool wants_key = match.carrier == transport::keyed_gre;
    const auto key_offset = gre::key_offset(old_flags);
    const auto old_key = had_key ? read32(header + key_offset) : 0;
    const auto flags =
        static_cast<std::uint16_t>(wants_key ? old_flags | gre::has_key : old_flags & ~gre::has_key);
    if (had_key != wants_key) [[unlikely]] {
        std::uint8_t* moved = wants_key ? header - gre::field_size : header + gre::field_size;
        std::memmove(moved, header, key_offset);
        header = moved;
        write16(header, flags);
    }
    if (wants_key) {
        write32(header + key_offset, match.selector);
    }
    if ((flags & gre::has_checksum) != 0) [[unlikely]] {
        const auto sum = checksum::stored_at(header + gre::size) - checksum::of_number(old_flags) -
                         checksum::of_number(old_key) + checksum::of_number(flags) +
                         checksum::of_number(wants_key ? match.selector : 0);
        store(header + gre::size, sum.field());
    }
    return header;
}

// Writes the ports, and returns the checksum at `field` as it is with them and the new addresses.
checksum readdress(const packet& current, std::size_t field, std::uint16_t destination_port,
                   const topology& layout) {
    const rule& match = *current.match;
    std::uint8_t* header = current.transport_header;
    const auto ports =
        __builtin_bswap32(static_cast<std::uint32_t>(match.local_port()) << 16U | destination_port);
    const auto before = checksum::of(current.key.remote) +
                        checksum::of(layout.locals[match.key.local].address) +
                        checksum(load<std::uint32_t>(header));
    const auto after =
        checksum::of(match.remote) + checksum::of(layout.locals[match.local].address) + checksum(ports);
    store(header, ports);
    return checksum::stored_at(header + field) + after - before;
}

[[gnu::noinline]] void write_udp_header(packet& current, const topology& layout) {
    const rule& match = *current.match;
    std::uint8_t* header = current.transport_header;
    const auto size = current.transport_size();
    write32(header, match.selector);
    write16(header + udp::length, size);
    store(header + udp::checksum, std::uint16_t{0});
    const auto pseudo_header =
        checksum::of_pseudo_header(layout.locals[match.local].address, match.remote, IPPROTO_UDP, size);
    if (layout.interfaces[current.destination.interface].offloads.udp && leaves_whole(current)) {
        current.buffer->ol_flags |= RTE_MBUF_F_TX_UDP_CKSUM;
        store(header + udp::checksum, pseudo_header.folded());
    } else {
        store(header + udp::checksum, (pseudo_header + checksum::of(header, size)).udp_field());
    }
}

void rewrite_tunnel(packet& current, const topology& layout) {
    const rule& match = *current.match;
    std::uint8_t* header = current.transport_header;
    const bool from_udp = current.key.carrier == transport::gre_in_udp;
    if (match.carrier == transport::keyed_gre && !from_udp && (read16(header) & gre::has_checksum) == 0)
        [[likely]] {
        write32(header + gre::size, match.selector);
    } else if (match.carrier == transport::keyed_gre) {
        current.protocol = IPPROTO_GRE;
        current.transport_header = rekey(from_udp ? header + udp::size : header, match);
    } else if (from_udp && load<std::uint16_t>(header + udp::checksum) != 0) {
        store(header + udp::checksum,
              readdress(current, udp::checksum, match.remote_port(), layout).udp_field());
    } else {
        current.protocol = IPPROTO_UDP;
        current.transport_header = from_udp ? header : rekey(header, match) - udp::size;
        write_udp_header(current, layout);
    }
}

[[gnu::noinline]] void clamp_segment_size(std::uint8_t* header, std::uint16_t largest) {
    constexpr std::uint8_t end_of_options = 0, no_operation = 1, maximum_segment_size = 2;
    const std::size_t size = std::size_t{4} * (header[tcp::data_offset] >> 4U);
    const auto before = checksum::of(header + tcp::size, size - tcp::size);
    for (std::size_t at = tcp::size; at + 4 <= size && header[at] != end_of_options;) {
        if (header[at] == maximum_segment_size && header[at + 1] == 4) {
            write16(header + at + 2, std::min(read16(header + at + 2), largest));
        }
        at += header[at] == no_operation ? 1 : std::max<std::size_t>(header[at + 1], 2);
    }
    const auto after = checksum::of(header + tcp::size, size - tcp::size);
    store(header + tcp::checksum, (checksum::stored_at(header + tcp::checksum) - before + after).field());
}

void rewrite_segment(const packet& current, const topology& layout) {
    std::uint8_t* header = current.transport_header;
    if ((header[tcp::flags] & tcp::syn) != 0) [[unlikely]] {
        clamp_segment_size(header, current.match->splice->largest_segment());
    }
    store(header + tcp::checksum,
          readdress(current, tcp::checksum, current.destination_port, layout).field());
}

void write_ipv4_header(std::uint8_t* header, const packet& current, const ip_address& source,
                       std::uint16_t identifier, bool offloaded) {
    const rule& match = *current.match;
    const auto size = static_cast<std::uint32_t>(current.end - header);
    const std::uint32_t first =
        __builtin_bswap32(0x45000000U | std::uint32_t{current.traffic_class} << 16U | size);
    const std::uint32_t second =
        __builtin_bswap32(std::uint32_t{identifier} << 16U |
                          (current.dont_fragment && size <= match.mtu ? ipv4::dont_fragment : 0U));
    const std::uint32_t third = hop_limit | std::uint32_t{current.protocol} << 8U;
    const std::uint32_t from = source.v4_word();
    const std::uint32_t to = match.remote.v4_word();
    const auto sum = checksum(first) + checksum(second) + checksum(third) + checksum(from) + checksum(to);
    store(header, first);
    store(header + 4, second);
    store(header + 8, third | (offloaded ? 0U : std::uint32_t{sum.field()} << 16U));
    store(header + ipv4::source, from);
    store(header + ipv4::destination, to);
}

void write_ipv6_header(std::uint8_t* header, const packet& current, const ip_address& source) {
    const std::uint32_t first =
        0x60000000U | std::uint32_t{current.traffic_class} << 20U | current.flow_label;
    const std::uint32_t second = static_cast<std::uint32_t>(current.transport_size()) << 16U |
                                 std::uint32_t{current.protocol} << 8U | hop_limit;
    const ip_address to = current.match->remote;
    store(header + ipv6::source, source);
    store(header + ipv6::destination, to);
    write32(header, first);
    write32(header + ipv6::payload_length, second);
}

// The family and the tag are template arguments so that no store's address waits for the rule.
template <bool ToIpv6, bool Tagged>
void prepend_headers(packet& current, const interface& out, stage_context& context) {
    constexpr std::size_t network_size = ToIpv6 ? ipv6::size : ipv4::size;
    constexpr std::size_t link_size = ethernet_size + (Tagged ? vlan_tag_size : 0);
    const ip_address& source = context.layout.locals[current.match->local].address;
    rte_mbuf* buffer = current.buffer;
    std::uint8_t* network = current.network = current.transport_header - network_size;
    std::uint8_t* frame = network - link_size;
    buffer->data_off = static_cast<std::uint16_t>(frame - static_cast<std::uint8_t*>(buffer->buf_addr));
    set_size(buffer, static_cast<std::size_t>(current.end - frame));

    const bool offloads_ipv4 = !ToIpv6 && out.offloads.ipv4 && leaves_whole(current);
    if (offloads_ipv4 || (buffer->ol_flags & RTE_MBUF_F_TX_UDP_CKSUM) != 0) {
        buffer->ol_flags |=
            (ToIpv6 ? RTE_MBUF_F_TX_IPV6 : RTE_MBUF_F_TX_IPV4) | (offloads_ipv4 ? RTE_MBUF_F_TX_IP_CKSUM : 0);
        buffer->tx_offload = rte_mbuf_tx_offload(link_size, network_size, 0, 0, 0, 0, 0);
    }
    if constexpr (ToIpv6) {
        write_ipv6_header(network, current, source);
    } else {
        write_ipv4_header(network, current, source, context.next_identifier += context.workers,
                          offloads_ipv4);
    }
    store(frame, current.destination.mac);
    store(frame + sizeof(mac_address), out.mac);
    if constexpr (Tagged) {
        write_vlan_tag(frame, out.vlan, current.vlan_priority);
    }
    write16(network - 2, ToIpv6 ? RTE_ETHER_TYPE_IPV6 : RTE_ETHER_TYPE_IPV4);
}

}  // namespace

// Copying the traffic class carries DSCP over, and equals decapsulating and encapsulating by RFC 6040.
void prepend_outer_headers(packet& current, stage_context& context) {
    const interface& out = context.layout.interfaces[current.destination.interface];
    if (current.match->to_ipv6) {
        out.vlan == 0 ? prepend_headers<true, false>(current, out, context)
                      : prepend_headers<true, true>(current, out, context);
    } else {
        out.vlan == 0 ? prepend_headers<false, false>(current, out, context)
                      : prepend_headers<false, true>(current, out, context);
    }
}

[[gnu::flatten]] void rewrite_headers(burst& packets, stage_context& context) {
    for_each_proceeding(packets, [&](packet& current) {
        current.buffer->ol_flags &= RTE_MBUF_F_EXTERNAL | RTE_MBUF_F_INDIRECT;
        const auto marking = context.layout.markings[current.match->priority];
        current.traffic_class = (current.traffic_class & marking.kept) | marking.set;
        if (!current.match->splice) {
            rewrite_tunnel(current, context.layout);
        } else {
            rewrite_segment(current, context.layout);
        }
        prepend_outer_headers(current, context);
        return proceed;
    });
}

}  // namespace mcrelay::dataplane
