#pragma once

#include <atomic>
#include <cstdint>

#include "common/limits.hpp"
#include "common/units.hpp"
#include "dataplane/limits/rate_policer.hpp"
#include "dataplane/limits/volume_meter.hpp"

namespace mcrelay::dataplane {

// All that a packet usually reads and writes of its session.
struct alignas(64) session_meter {
    [[no_unique_address]] volume_meter volume;
    // Workers compare this themselves, so a busy control thread cannot lengthen a session.
    std::atomic<instant> deadline{instant::max()};
    per_side<std::atomic<std::uint64_t>> packets_from{};
};
static_assert(sizeof(session_meter) == 64, "a packet should touch one cache line of it");

struct metered_session {
    session_meter meter;
    // The second cache line is only touched with a rate limit, or when a limit is crossed.
    session_policer policer;
    session_id id = 0;
};

}  // namespace mcrelay::dataplane
