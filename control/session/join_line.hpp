#pragma once

#include <cstdint>
#include <optional>

#include "control/session/negotiation.hpp"

namespace mcrelay::control {

struct answer_keys {
    std::optional<std::uint32_t> answerers;
    // The SIP side's allocation for the offerer's leg.
    std::optional<std::uint32_t> relays;
};

// Joins an offered line and its answer into a stream, which keeps what it can of the earlier one.
// Empty where the line is refused.
std::optional<stream> join_line(draft& change, const offer& made, const offered_line& offered,
                                const body::media_line& line, const stream* earlier, answer_keys keys);

}  // namespace mcrelay::control
