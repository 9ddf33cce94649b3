#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>

#include "common/address.hpp"

// Frames to start from, and sums to judge by. This shares no code with the pipeline.
namespace mcrelay::fuzz::frames {

constexpr std::uint8_t icmp = 1, tcp = 6, udp = 17, gre = 47, icmp6 = 58;
constexpr std::uint16_t party_port = 5000, vlan = 100;
inline const std::string relay_mac("\x02\0\0\0\0\x01", 6), router_mac("\x02\0\0\0\0\xfe", 6);

inline ip_address relay(bool is_ipv6) {
    return *ip_address::parse(is_ipv6 ? "2001:db8::1" : "192.0.2.1");
}

inline ip_address party(bool is_ipv6) {
    return *ip_address::parse(is_ipv6 ? "2001:db8::10" : "192.0.2.10");
}

inline std::string number(std::size_t value, int size = 2) {
    std::string bytes;
    while (size-- > 0) {
        bytes += static_cast<char>(value >> (8 * size));
    }
    return bytes;
}

// RFC 1071. Zero for bytes that include their right checksum.
inline std::uint16_t checksum_of(std::string_view bytes) {
    std::uint32_t sum = 0;
    for (std::size_t at = 0; at < bytes.size(); ++at) {
        sum += static_cast<std::uint8_t>(bytes[at]) << (at % 2 == 0 ? 8 : 0);
        sum = (sum & 0xffffU) + (sum >> 16U);
    }
    return static_cast<std::uint16_t>(~sum);
}

// The same both ways between the party and the relay.
inline std::string pseudo_header(bool is_ipv6, std::uint8_t protocol, std::size_t size) {
    return party(is_ipv6).to_bytes() + relay(is_ipv6).to_bytes() + number(protocol) + number(size);
}

inline std::string summed(std::string bytes, std::size_t field, const std::string& pseudo = "") {
    bytes.replace(field, 2, number(0));
    return bytes.replace(field, 2, number(checksum_of(pseudo + bytes)));
}

inline std::string ipv4(std::uint8_t protocol, const std::string& payload, std::uint16_t fragment = 0,
                        bool to_relay = true) {
    const auto from = to_relay ? party(false) : relay(false), to = to_relay ? relay(false) : party(false);
    return summed(number(0x4500) + number(20 + payload.size()) + number(7) + number(fragment) +
                      number(0x4000U | protocol) + number(0) + from.to_bytes() + to.to_bytes(),
                  10) +
           payload;
}

inline std::string ipv6(std::uint8_t next, const std::string& payload, bool to_relay = true) {
    const auto from = to_relay ? party(true) : relay(true), to = to_relay ? relay(true) : party(true);
    return number(0x6000'0000, 4) + number(payload.size()) + number(next * 256U + 64) + from.to_bytes() +
           to.to_bytes() + payload;
}

inline std::string ipv6_fragment_header(std::uint8_t next, std::uint16_t offset_and_more) {
    return number(next * std::size_t{256}) + number(offset_and_more) + number(7, 4);
}

inline std::string ethernet(const std::string& packet, bool is_tagged = false) {
    return relay_mac + router_mac + (is_tagged ? number(0x8100) + number(vlan) : "") +
           number(packet.front() == 0x60 ? 0x86dd : 0x0800) + packet;
}

inline std::string keyed(std::uint32_t key, const std::string& payload, bool has_all_fields = false) {
    return has_all_fields
               ? summed(number(0xb000'0800, 4) + number(0, 4) + number(key, 4) + "seq." + payload, 4)
               : number(0x2000'0800, 4) + number(key, 4) + payload;
}

inline std::string in_udp(bool is_ipv6, std::uint16_t port, const std::string& payload) {
    const auto size = 12 + payload.size();
    return summed(number(party_port) + number(port) + number(size) + number(0) + number(0x0800, 4) + payload,
                  6, pseudo_header(is_ipv6, udp, size));
}

// It has a maximum segment size among its options.
inline std::string segment(bool is_ipv6, std::uint16_t port, std::uint8_t flags, std::uint32_t sequence,
                           const std::string& payload = "") {
    return summed(number(party_port) + number(port) + number(sequence, 4) + number(1, 4) +
                      number(0x6000U | flags) + number(0xffff) + number(0, 4) + number(0x0204'ffff, 4) +
                      payload,
                  16, pseudo_header(is_ipv6, tcp, 24 + payload.size()));
}

}  // namespace mcrelay::fuzz::frames
