#pragma once

#include <cstddef>
#include <cstdint>

#include "dataplane/port/ethernet.hpp"

// Sizes, offsets and flags of the headers that the pipeline reads and writes.
namespace mcrelay::dataplane {

namespace ipv4 {
constexpr std::size_t size = 20;
constexpr std::size_t total_length = 2, fragment = 6, protocol = 9, checksum = 10, source = 12,
                      destination = 16;
constexpr std::uint16_t dont_fragment = 0x4000, fragment_bits = 0x3fff;
}  // namespace ipv4

namespace ipv6 {
constexpr std::size_t size = 40, fragment_header_size = 8;
constexpr std::size_t payload_length = 4, next_header = 6, source = 8, destination = 24;
constexpr std::uint32_t flow_label_bits = 0xfffff;
// The offset and the "more" flag, in the fragment header's second word.
constexpr std::uint16_t fragment_bits = 0xfff9;
}  // namespace ipv6

namespace udp {
constexpr std::size_t size = 8;
constexpr std::size_t length = 4, checksum = 6;
}  // namespace udp

namespace tcp {
constexpr std::size_t size = 20;
constexpr std::size_t sequence = 4, acknowledgement = 8, data_offset = 12, flags = 13, checksum = 16;
constexpr std::uint8_t fin = 0x01, syn = 0x02, rst = 0x04, ack = 0x10;
}  // namespace tcp

// RFC 2784 and 2890. The optional fields come as checksum, key, sequence.
namespace gre {
constexpr std::size_t size = 4, field_size = 4;
constexpr std::uint16_t has_checksum = 0x8000, has_key = 0x2000, has_sequence = 0x1000;
// RFC 1701's routing, strict source route and recursion bits, and the version.
constexpr std::uint16_t must_be_zero = 0x4c07;

constexpr std::size_t key_offset(std::uint16_t flags) {
    return size + ((flags & has_checksum) != 0 ? field_size : 0);
}

constexpr std::size_t header_size(std::uint16_t flags) {
    return key_offset(flags) + ((flags & has_key) != 0 ? field_size : 0) +
           ((flags & has_sequence) != 0 ? field_size : 0);
}
}  // namespace gre

constexpr std::uint8_t ecn_bits = 0x03;

}  // namespace mcrelay::dataplane
