#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <string_view>

#include "common/units.hpp"

namespace mcrelay {

// The caller made a session's first offer. A re-INVITE from the callee swaps nothing.
enum side : std::uint8_t { caller, callee };
inline constexpr std::array<side, 2> both_sides{caller, callee};

constexpr side opposite(side one) {
    return one == caller ? callee : caller;
}

template <typename Value>
using per_side = std::array<Value, 2>;

enum priority_class : std::uint8_t { normal, imminent_peril, emergency };
inline constexpr std::array<std::string_view, 3> priority_names{"normal", "imminent-peril", "emergency"};

template <typename Value>
using per_priority = std::array<Value, priority_names.size()>;

// A direction is named after the side that sends.
struct session_limits {
    byte_count bytes = unlimited;
    per_side<byte_count> bytes_from{unlimited, unlimited};
    std::uint64_t time_ms = unlimited;
    byte_count message_bytes = unlimited;
    // Bits a second.
    std::uint64_t rate = unlimited;
    per_side<std::uint64_t> rate_from{unlimited, unlimited};

    bool operator==(const session_limits&) const = default;
};

}  // namespace mcrelay
