#pragma once

#include <array>
#include <cstdint>
#include <optional>

#include "common/config.hpp"
#include "dataplane/limits/rate_policer.hpp"
#include "dataplane/pipeline/packet.hpp"
#include "dataplane/port/topology.hpp"

namespace mcrelay::dataplane {

// Decides which of one worker's packets the kernel gets, so that a flood crowds out as little as it can.
class host_admission {
public:
    host_admission(const config& settings, const topology& layout);

    // `queued` is how many frames wait for the kernel.
    [[nodiscard]] std::optional<drop_reason> admit(const packet& current, std::size_t queued, instant now);

private:
    // Senders are hashed into groups. Each group is sure of its share of the rate, and may use what the
    // others leave.
    class allowance {
    public:
        explicit allowance(std::uint64_t packets_per_second);
        [[nodiscard]] bool admit(std::uint32_t sender_hash, instant now);

    private:
        rate_policer all_;
        std::array<rate_policer, 64> shares_;
    };

    const topology& layout_;
    // Apart, so that a flood of other traffic cannot starve address resolution.
    allowance neighbour_traffic_;
    allowance message_traffic_;
    allowance other_traffic_;
};

}  // namespace mcrelay::dataplane
