#include "dataplane/limits/tcp_ledger.hpp"

#include <algorithm>
#include <span>
#include <utility>

namespace mcrelay::dataplane {
namespace {

// RFC 7323 section 2.3.
constexpr std::int64_t largest_window = 1LL << 30U;

}  // namespace

void tcp_ledger::restart(std::uint32_t first_sequence) {
    move_to(first_sequence);
    island_count_ = 0;
}

void tcp_ledger::pick_up(std::uint32_t sequence) {
    // Half of it is the ration, which then covers Linux's largest default window.
    constexpr byte_count assumed_so_far = 12U << 20U;
    restart(sequence);
    charged_ = std::max(charged_, assumed_so_far);
}

tcp_ledger::range tcp_ledger::unwrap(std::uint32_t sequence, std::uint32_t size) const {
    const std::int64_t begin = next_ + static_cast<std::int32_t>(sequence - next_sequence());
    return {begin, begin + size};
}

std::optional<tcp_ledger::cost> tcp_ledger::assess(std::uint32_t sequence, std::uint32_t size) const {
    const auto [begin, end] = unwrap(sequence, size);
    if (end > next_ + largest_window || begin < next_ - largest_window) {
        return std::nullopt;
    }
    std::int64_t seen = std::clamp<std::int64_t>(next_ - begin, 0, size);
    bool adjoins = begin <= next_;
    for (const auto& island : std::span(islands_).first(island_count_)) {
        const auto overlap = std::min(end, island.end) - std::max(begin, island.begin);
        seen += std::max<std::int64_t>(overlap, 0);
        adjoins = adjoins || overlap >= 0;
    }
    if (!adjoins && island_count_ == most_gaps) {
        return std::nullopt;
    }
    return cost{static_cast<std::uint32_t>(size - seen), static_cast<std::uint32_t>(seen)};
}

// The relay cannot tell a resend from new data under an old sequence number, so resends are rationed.
// A young connection may repeat itself eight times to ride out an outage, and an older one by half,
// which is more loss than TCP survives.
bool tcp_ledger::may_resend(std::uint32_t size) const {
    constexpr byte_count young_allowance = 32'768;
    return resent_ + size <= std::min(charged_ * 8, young_allowance) + charged_ / 2;
}

bool tcp_ledger::take_spare_resend(instant now) {
    if (now < next_spare_resend_) {
        return false;
    }
    return std::exchange(next_spare_resend_, now + std::chrono::seconds(10)) != instant{};
}

void tcp_ledger::record(std::uint32_t sequence, cost paid) {
    charged_ += paid.fresh;
    resent_ += paid.resent;
    if (paid.fresh == 0) {
        return;
    }
    range merged = unwrap(sequence, paid.fresh + paid.resent);
    std::size_t kept = 0;
    for (const auto island : std::span(islands_).first(island_count_)) {
        if (island.begin <= merged.end && merged.begin <= island.end) {
            merged = {std::min(merged.begin, island.begin), std::max(merged.end, island.end)};
        } else {
            islands_[kept++] = island;
        }
    }
    island_count_ = kept;
    if (merged.begin <= next_) {
        move_to(merged.end);
        return;
    }
    islands_[island_count_++] = merged;
}

}  // namespace mcrelay::dataplane
