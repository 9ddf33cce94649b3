#pragma once

#include <array>
#include <cstdint>
#include <optional>

#include "common/units.hpp"

namespace mcrelay::dataplane {

// Which bytes of one direction of a TCP stream have been paid for, so that each is charged once
// however it is lost, reordered, resent or cut into segments.
class tcp_ledger {
public:
    static constexpr std::size_t most_gaps = 16;

    struct cost {
        std::uint32_t fresh = 0;
        std::uint32_t resent = 0;
    };

    // For a new connection. What earlier ones earned and spent in resends stays.
    void restart(std::uint32_t first_sequence);
    // For a connection that another relay carried so far. What that one lost may be sent again.
    void pick_up(std::uint32_t sequence);

    // Empty for a segment beyond any TCP window, or one that would open too many gaps.
    [[nodiscard]] std::optional<cost> assess(std::uint32_t sequence, std::uint32_t size) const;
    [[nodiscard]] bool may_resend(std::uint32_t size) const;
    // For a resend beyond the ration. One passes every ten seconds, so that a sender which has spent its
    // ration on a long outage is not stuck for good.
    [[nodiscard]] bool take_spare_resend(instant now);
    // Only with the cost that assess gave.
    void record(std::uint32_t sequence, cost paid);

    // The common case, which needs none of the above: the very next bytes, with no gap open.
    [[nodiscard]] bool is_in_order(std::uint32_t sequence) const {
        return sequence == next_sequence() && island_count_ == 0;
    }
    void record_in_order(std::uint32_t size) {
        move_to(next_ + size);
        charged_ += size;
    }

    // The first byte that has not passed. Any thread may ask.
    [[nodiscard]] std::uint32_t next_sequence() const {
        return static_cast<std::uint32_t>(__atomic_load_n(&next_, __ATOMIC_RELAXED));
    }

private:
    // Sequence numbers that do not wrap.
    struct range {
        std::int64_t begin = 0;
        std::int64_t end = 0;
    };

    [[nodiscard]] range unwrap(std::uint32_t sequence, std::uint32_t size) const;
    void move_to(std::int64_t next) { __atomic_store_n(&next_, next, __ATOMIC_RELAXED); }

    std::int64_t next_ = 0;
    byte_count charged_ = 0;
    byte_count resent_ = 0;
    std::size_t island_count_ = 0;
    // What has passed beyond next_, with a gap before each.
    std::array<range, most_gaps> islands_{};
    instant next_spare_resend_{};
};

}  // namespace mcrelay::dataplane
