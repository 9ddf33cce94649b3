#include <optional>

#include <netinet/icmp6.h>
#include <netinet/in.h>
#include <netinet/ip_icmp.h>

#include "dataplane/pipeline/checksum.hpp"
#include "dataplane/pipeline/headers.hpp"
#include "dataplane/pipeline/stages.hpp"

namespace mcrelay::dataplane {
namespace {

constexpr std::size_t icmp_size = 8;

bool is_intact_error(const packet& current, const topology& layout) {
    if (current.protocol != (current.is_ipv6 ? int{IPPROTO_ICMPV6} : int{IPPROTO_ICMP}) ||
        current.transport_size() < icmp_size) {
        return false;
    }
    const std::uint8_t type = current.transport_header[0];
    const auto sum = checksum::of(current.transport_header, current.transport_size());
    if (!current.is_ipv6) {
        return (type == ICMP_DEST_UNREACH || type == ICMP_TIME_EXCEEDED || type == ICMP_PARAMETERPROB) &&
               sum.is_valid();
    }
    return (type & ICMP6_INFOMSG_MASK) == 0 &&
           (sum + checksum::of_pseudo_header(current.key.remote, layout.locals[current.key.local].address,
                                             IPPROTO_ICMPV6, current.transport_size()))
               .is_valid();
}

std::uint32_t reported_mtu(const packet& current) {
    const std::uint8_t* header = current.transport_header;
    if (current.is_ipv6) {
        return header[0] == ICMP6_PACKET_TOO_BIG ? read32(header + 4) : 0;
    }
    return header[0] == ICMP_DEST_UNREACH && header[1] == ICMP_FRAG_NEEDED ? read16(header + 6) : 0;
}

// A leg has the same key in both directions, so the quoted packet names the rule for its replies.
// The relay writes no options or extension headers but the fragment header.
std::optional<flow_key> quoted_key(const packet& current, const topology& layout) {
    const std::uint8_t* quoted = current.transport_header + icmp_size;
    const std::uint8_t* inner = quoted + (current.is_ipv6 ? ipv6::size : ipv4::size);
    const auto has = [&](std::size_t size) {
        return current.end - inner >= static_cast<std::ptrdiff_t>(size);
    };
    if (!has(8)) {
        return std::nullopt;
    }
    const auto address_at = current.is_ipv6 ? ip_address::from_v6 : ip_address::from_v4;
    const auto local =
        layout.locals.find(address_at(quoted + (current.is_ipv6 ? ipv6::source : ipv4::source)));
    std::uint8_t protocol = quoted[current.is_ipv6 ? ipv6::next_header : ipv4::protocol];
    if (protocol == IPPROTO_FRAGMENT) {
        protocol = inner[0];
        inner += ipv6::fragment_header_size;
    }
    if (!local || !has(8)) {
        return std::nullopt;
    }
    flow_key key{.remote = address_at(quoted + (current.is_ipv6 ? ipv6::destination : ipv4::destination)),
                 .local = *local};
    if (protocol == IPPROTO_UDP || protocol == IPPROTO_TCP) {
        key.carrier = protocol == IPPROTO_UDP ? transport::gre_in_udp : transport::tcp;
        key.selector = read16(inner);
        return key;
    }
    const auto key_offset = gre::key_offset(read16(inner));
    if (protocol != IPPROTO_GRE || !has(key_offset + gre::field_size)) {
        return std::nullopt;
    }
    key.selector = read32(inner + key_offset);
    return key;
}

}  // namespace

void report_icmp_error(const packet& current, stage_context& context) {
    if (!is_intact_error(current, context.layout)) {
        return;
    }
    if (const auto key = quoted_key(current, context.layout)) {
        context.control.notices.push(icmp_error{*key, reported_mtu(current)});
    }
}

}  // namespace mcrelay::dataplane
