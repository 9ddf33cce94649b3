#pragma once

#include <cstdint>
#include <cstring>

#include <rte_ether.h>

namespace mcrelay::dataplane {

// Headers sit at any alignment. These keep the wire's byte order.
template <typename Value>
Value load(const void* from) {
    Value value;
    std::memcpy(&value, from, sizeof(value));
    return value;
}

template <typename Value>
void store(void* to, const Value& value) {
    std::memcpy(to, &value, sizeof(value));
}

// These convert it.
inline std::uint16_t read16(const void* from) {
    return __builtin_bswap16(load<std::uint16_t>(from));
}
inline std::uint32_t read32(const void* from) {
    return __builtin_bswap32(load<std::uint32_t>(from));
}
inline void write16(void* to, std::size_t value) {
    store(to, __builtin_bswap16(static_cast<std::uint16_t>(value)));
}
inline void write32(void* to, std::uint32_t value) {
    store(to, __builtin_bswap32(value));
}

constexpr std::size_t mac_pair_size = 12;
constexpr std::size_t ethernet_size = 14;
constexpr std::size_t vlan_tag_size = 4;
constexpr unsigned vlan_priority_shift = 13;

inline void write_vlan_tag(std::uint8_t* frame, std::uint16_t vlan, std::uint8_t priority) {
    write16(frame + mac_pair_size, RTE_ETHER_TYPE_VLAN);
    write16(frame + mac_pair_size + 2, vlan | static_cast<unsigned>(priority) << vlan_priority_shift);
}

}  // namespace mcrelay::dataplane
