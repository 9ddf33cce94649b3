#pragma once

#include <atomic>
#include <cstdint>
#include <variant>

#include "common/flow_key.hpp"
#include "dataplane/port/ring.hpp"

namespace mcrelay::dataplane {

// Notices name things by value, since a rule may be gone by the time that they are read.
struct limit_crossed {
    session_id session = 0;
};

struct neighbour_wanted {
    ip_address address;
    interface_index interface = 0;
};

struct latch_candidate {
    flow_key key;
    std::uint16_t source_port = 0;
};

struct icmp_error {
    // The leg whose packet it quotes.
    flow_key key;
    // 0 unless it says "too big".
    std::uint32_t mtu = 0;
};

using notice = std::variant<limit_crossed, neighbour_wanted, latch_candidate, icmp_error>;

// Between the workers and the control thread.
struct mailbox {
    ring<notice> notices{8192};
    // Other notices are repeated by the next packet. For this one, every meter must be read.
    std::atomic<bool> lost_limit_notice{false};
    // Rises when waiting packets have a reason to try again.
    alignas(64) std::atomic<std::uint32_t> path_changes{0};
};

}  // namespace mcrelay::dataplane
