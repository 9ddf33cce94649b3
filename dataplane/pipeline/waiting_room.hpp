#pragma once

#include <array>
#include <cstdint>
#include <vector>

#include "dataplane/pipeline/packet.hpp"

namespace mcrelay::dataplane {

// Packets whose next hop or latch is being settled. They are unmetered and unchanged, and go through the
// pipeline again.
class waiting_room {
public:
    static constexpr std::size_t capacity = 1024;
    // As long as the kernel tries to resolve a neighbour.
    static constexpr milliseconds patience{3000};

    waiting_room() {
        waiting_.reserve(capacity);
        leaving_.reserve(capacity);
    }

    // False if it has waited too long, or there is no room for it.
    [[nodiscard]] bool admit(const packet& current, instant now);
    // Oldest first. Valid until the next call.
    const std::vector<arrival>& take_all();

private:
    std::vector<arrival> waiting_;
    std::vector<arrival> leaving_;
    // By a hash of the destination, so that one dead party cannot take every seat.
    std::array<std::uint16_t, 256> seats_taken_{};
};

}  // namespace mcrelay::dataplane
