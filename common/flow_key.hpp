#pragma once

#include <cstdint>
#include <cstring>
#include <type_traits>

#include <nmmintrin.h>

#include "common/address.hpp"
#include "common/local_addresses.hpp"
#include "common/rules.hpp"

namespace mcrelay {

// Two passes of a call through this relay share their addresses and their key, so only the leg that a
// packet is handed to tells its direction. No packet from the wire can match such a leg.
enum class entrance : std::uint8_t { wire, caller_leg, callee_leg };

constexpr entrance inner_entrance(side leg) {
    return leg == caller ? entrance::caller_leg : entrance::callee_leg;
}

// Everything that decides which leg a packet belongs to.
struct flow_key {
    // Unspecified for a latch that is open to any address.
    ip_address remote;
    // The GRE key, or the relay's port.
    std::uint32_t selector = 0;
    local_index local = 0;
    transport carrier = transport::keyed_gre;
    entrance via = entrance::wire;
    std::uint8_t zero = 0;

    // All but the address, as one word.
    [[nodiscard]] std::uint64_t rest() const {
        std::uint64_t word = 0;
        std::memcpy(&word, reinterpret_cast<const char*>(this) + sizeof(remote), sizeof(word));
        return word;
    }

    bool operator==(const flow_key& other) const { return rest() == other.rest() && remote == other.remote; }
};
static_assert(std::has_unique_object_representations_v<flow_key>, "padding would be hashed");

struct flow_key_hash {
    std::size_t operator()(const flow_key& key) const noexcept {
        const auto crc = _mm_crc32_u64(
            _mm_crc32_u64(_mm_crc32_u64(0, key.remote.word(0)), key.remote.word(1)), key.rest());
        // CRC is linear, so addresses and keys that count up in step would crowd into few buckets.
        return (crc * 0x9e3779b97f4a7c15U) >> 32U;
    }
};

// The key of the packets that a leg's party sends before any latch has closed.
inline flow_key key_of(const leg_rules& leg, side owner, const local_addresses& locals) {
    return {
        .remote = leg.latch ? leg.latch->source : leg.remote,
        .selector = leg.carrier == transport::keyed_gre ? leg.gre_key : leg.local_port,
        .local = locals.find(leg.local).value(),
        .carrier = leg.carrier,
        .via = locals.find(leg.remote) ? inner_entrance(owner) : entrance::wire,
    };
}

}  // namespace mcrelay
