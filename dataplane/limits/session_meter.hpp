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

    // For usage that was counted elsewhere.
    void catch_up(const session_usage& usage) {
        volume.catch_up(usage.bytes_from, usage.reached);
        for (const side from : both_sides) {
            auto seen = packets_from[from].load();
            while (seen < usage.packets_from[from] &&
                   !packets_from[from].compare_exchange_weak(seen, usage.packets_from[from])) {
            }
        }
    }
};
static_assert(sizeof(session_meter) == 64, "a packet should touch one cache line of it");

// What limit_watch remembers of a session.
struct watch_state {
    // Empty until its time has begun.
    instant started;
    // Once it has ended, when that was.
    instant last_activity;
    instant grace_end = instant::max();
    instant next_check = instant::max();
    std::uint64_t time_limit_ms = unlimited;
    // Used under earlier limits, which a lower one cannot take back.
    std::uint64_t time_spent_ms = 0;
    std::uint64_t idle_ms = unlimited;
    std::uint64_t grace_ms = unlimited;
    // Enough of the count to see it change.
    std::uint32_t packets_seen = 0;
    limit_marks reported;
    bool is_blocked = false;
    // One more than the end_reason, so that a single write ends it.
    std::uint8_t ending = 0;

    [[nodiscard]] bool has_ended() const { return ending != 0; }
};

struct metered_session {
    session_meter meter;
    // The second cache line is only touched with a rate limit, or when a limit is crossed.
    session_policer policer;
    session_id id = 0;
    watch_state watch;
};

}  // namespace mcrelay::dataplane
