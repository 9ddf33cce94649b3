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
checksum_offloads offloads_for(const packet& current, const topology& layout) {
    const rule& match = *current.match;
    const bool leaves_whole =
        !match.stays_inside && network_header_size(match) + current.transport_size() <= match.mtu;
    return leaves_whole ? layout.interfaces[current.destination.interface].offloads : checksum_offloads{};
}

// Sets, adds or removes the key, and returns where the GRE header now starts.
std::uint8_t* rekey(std::uint8_t* header, const rule& match) {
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
checksum readdress(std::uint8_t* header, std::size_t field, const rule& match,
                   std::uint16_t destination_port) {
    const checksum old_ports(load<std::uint32_t>(header));
    write32(header, static_cast<std::uint32_t>(match.local_port()) << 16U | destination_port);
    return checksum::stored_at(header + field) + checksum(match.address_change) - old_ports +
           checksum(load<std::uint32_t>(header));
}

void write_udp_header(packet& current, const topology& layout) {
    const rule& match = *current.match;
    std::uint8_t* header = current.transport_header;
    const auto size = current.transport_size();
    write32(header, match.selector);
    write16(header + udp::length, size);
    store(header + udp::checksum, std::uint16_t{0});
    const auto pseudo_header =
        checksum::of_pseudo_header(layout.locals[match.local].address, match.remote, IPPROTO_UDP, size);
    if (offloads_for(current, layout).udp) {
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
    if (match.carrier == transport::keyed_gre) {
        current.protocol = IPPROTO_GRE;
        current.transport_header = rekey(from_udp ? header + udp::size : header, match);
    } else if (from_udp && load<std::uint16_t>(header + udp::checksum) != 0) {
        store(header + udp::checksum,
              readdress(header, udp::checksum, match, match.remote_port()).udp_field());
    } else {
        current.protocol = IPPROTO_UDP;
        current.transport_header = from_udp ? header : rekey(header, match) - udp::size;
        write_udp_header(current, layout);
    }
}

void clamp_segment_size(std::uint8_t* header, std::uint16_t largest) {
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

void rewrite_segment(const packet& current) {
    std::uint8_t* header = current.transport_header;
    if ((header[tcp::flags] & tcp::syn) != 0) [[unlikely]] {
        clamp_segment_size(header, current.match->splice->largest_segment());
    }
    store(header + tcp::checksum,
          readdress(header, tcp::checksum, *current.match, current.destination_port).field());
}

void write_ipv4_header(const packet& current, const ip_address& source, stage_context& context,
                       bool offloaded) {
    const rule& match = *current.match;
    const auto size = static_cast<std::uint32_t>(current.network_size());
    const bool dont_fragment = current.dont_fragment && size <= match.mtu;
    context.next_identifier += context.workers;
    std::array words{
        __builtin_bswap32(0x45000000U | static_cast<std::uint32_t>(current.traffic_class) << 16U | size),
        __builtin_bswap32(static_cast<std::uint32_t>(context.next_identifier) << 16U |
                          (dont_fragment ? ipv4::dont_fragment : 0U)),
        hop_limit | static_cast<std::uint32_t>(current.protocol) << 8U,
        source.v4_word(),
        match.remote.v4_word(),
    };
    checksum sum;
    for (const auto word : words) {
        sum = sum + checksum(word);
    }
    words[2] |= offloaded ? 0U : static_cast<std::uint32_t>(sum.field()) << 16U;
    for (std::size_t i = 0; i < words.size(); ++i) {
        store(current.network + 4 * i, words[i]);
    }
}

void write_ipv6_header(const packet& current, const ip_address& source) {
    std::uint8_t* header = current.network;
    write32(header,
            0x60000000U | static_cast<std::uint32_t>(current.traffic_class) << 20U | current.flow_label);
    write32(header + ipv6::payload_length, static_cast<std::uint32_t>(current.transport_size()) << 16U |
                                               static_cast<std::uint32_t>(current.protocol) << 8U |
                                               hop_limit);
    store(header + ipv6::source, source);
    store(header + ipv6::destination, current.match->remote);
}

}  // namespace

// Copying the traffic class carries DSCP over, and equals decapsulating and encapsulating by RFC 6040.
void prepend_outer_headers(packet& current, stage_context& context) {
    const rule& match = *current.match;
    const auto& source = context.layout.locals[match.local].address;
    rte_mbuf* buffer = current.buffer;
    current.network = current.transport_header - network_header_size(match);
    if (match.to_ipv6) {
        write_ipv6_header(current, source);
    } else {
        const bool offloaded = offloads_for(current, context.layout).ipv4;
        buffer->ol_flags |= offloaded ? RTE_MBUF_F_TX_IP_CKSUM : 0;
        write_ipv4_header(current, source, context, offloaded);
    }
    const std::uint8_t* frame =
        prepend_ethernet(current.network, context.layout.interfaces[current.destination.interface],
                         current.destination.mac, match.to_ipv6, current.vlan_priority);
    buffer->data_off = static_cast<std::uint16_t>(frame - static_cast<std::uint8_t*>(buffer->buf_addr));
    set_size(buffer, static_cast<std::size_t>(current.end - frame));
    if ((buffer->ol_flags & RTE_MBUF_F_TX_OFFLOAD_MASK) != 0) {
        buffer->ol_flags |= match.to_ipv6 ? RTE_MBUF_F_TX_IPV6 : RTE_MBUF_F_TX_IPV4;
        buffer->tx_offload = rte_mbuf_tx_offload(static_cast<std::uint64_t>(current.network - frame),
                                                 network_header_size(match), 0, 0, 0, 0, 0);
    }
}

[[gnu::flatten]] void rewrite_headers(burst& packets, stage_context& context) {
    for_each_proceeding(packets, [&](packet& current) {
        current.buffer->ol_flags &= RTE_MBUF_F_EXTERNAL | RTE_MBUF_F_INDIRECT;
        if (current.match->splice == nullptr) {
            rewrite_tunnel(current, context.layout);
        } else {
            rewrite_segment(current);
        }
        prepend_outer_headers(current, context);
        return proceed;
    });
}

}  // namespace mcrelay::dataplane
