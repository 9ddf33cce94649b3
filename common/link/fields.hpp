#pragma once

#include <cstdint>
#include <limits>
#include <string_view>

#include "common/error.hpp"

// Checks on the fields of the other daemon's messages.
namespace mcrelay::link {

inline void require(bool holds, std::string_view what) {
    if (!holds) {
        fail(error_kind::invalid_input, "the other daemon sent a bad {}", what);
    }
}

template <typename Small>
Small narrow(std::uint32_t value, Small largest = std::numeric_limits<Small>::max()) {
    require(value <= static_cast<std::uint32_t>(largest), "number");
    return static_cast<Small>(value);
}

}  // namespace mcrelay::link
