#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>

#include "common/limits.hpp"
#include "common/units.hpp"

namespace mcrelay::dataplane {

// Holds a flow to a rate, with a burst of 100 ms and one packet. Its whole state is the time at which
// the traffic so far is paid off, so workers can share it, which they cannot do with rte_meter.
class rate_policer {
public:
    static constexpr milliseconds burst{100};

    void set_rate(std::uint64_t units_per_second) {
        if (rate_.exchange(units_per_second, std::memory_order_relaxed) != units_per_second) {
            paid_until_.store(0, std::memory_order_relaxed);
        }
    }

    [[nodiscard]] bool is_shut() const { return rate_.load(std::memory_order_relaxed) == 0; }

    [[nodiscard]] bool has_room(instant now) const {
        return !is_shut() && paid_until_.load(std::memory_order_relaxed) <= ticks_of(now + burst);
    }

    // At most 2^20 units. What the rate allowed in the last `saved` and nobody used is spent first.
    void take(std::uint64_t units, instant now, milliseconds saved = {}) {
        const auto rate = rate_.load(std::memory_order_relaxed);
        if (rate == unlimited || rate == 0) {
            return;
        }
        const auto cost = units * ticks_per_second / rate;
        auto seen = paid_until_.load(std::memory_order_relaxed);
        // A rate that has just been set has saved nothing.
        const auto earliest = ticks_of(seen == 0 ? now : now - saved);
        while (!paid_until_.compare_exchange_weak(seen, std::max(seen, earliest) + cost,
                                                  std::memory_order_relaxed)) {
        }
    }

private:
    // A small packet at 100 Gbit/s takes a few nanoseconds, which would round too coarsely.
    static constexpr std::uint64_t ticks_per_nanosecond = 16;
    static constexpr std::uint64_t ticks_per_second = ticks_per_nanosecond * 1'000'000'000;

    static std::uint64_t ticks_of(instant time) {
        return static_cast<std::uint64_t>(time.time_since_epoch().count()) * ticks_per_nanosecond;
    }

    std::atomic<std::uint64_t> rate_{unlimited};
    std::atomic<std::uint64_t> paid_until_{0};
};

class session_policer {
public:
    static bool is_needed_for(const session_limits& limits) {
        return std::min({limits.rate, limits.rate_from[caller], limits.rate_from[callee]}) != unlimited;
    }

    void set_limits(const session_limits& limits) {
        total_.set_rate(limits.rate);
        for (const side sender : both_sides) {
            from_[sender].set_rate(limits.rate_from[sender]);
        }
    }

    [[nodiscard]] bool is_shut(side from) const { return total_.is_shut() || from_[from].is_shut(); }
    [[nodiscard]] bool has_room(side from, instant now) const {
        return total_.has_room(now) && from_[from].has_room(now);
    }

    void take(side from, byte_count size, instant now, milliseconds saved = {}) {
        total_.take(size * 8, now, saved);
        from_[from].take(size * 8, now, saved);
    }

    [[nodiscard]] bool admit(side from, byte_count size, instant now) {
        if (!has_room(from, now)) {
            return false;
        }
        take(from, size, now);
        return true;
    }

private:
    rate_policer total_;
    per_side<rate_policer> from_;
};

// A time that fits where an instant does not. It wraps after 49 days.
class short_stamp {
public:
    // The low bit tells it from one that was never set.
    void set(instant now) { ms_ = low_bits_of(now) | 1U; }
    void reset() { ms_ = 0; }

    [[nodiscard]] bool is_set() const { return ms_ != 0; }
    // Another worker's clock may be a little behind that of the one that set it.
    [[nodiscard]] milliseconds age(instant now) const {
        return milliseconds(std::max(static_cast<std::int32_t>((low_bits_of(now) | 1U) - ms_), 0));
    }

private:
    static std::uint32_t low_bits_of(instant time) {
        return static_cast<std::uint32_t>(duration_cast<milliseconds>(time.time_since_epoch()).count());
    }

    std::uint32_t ms_ = 0;
};

// Polices one direction of a TCP connection. A sender whose last segments were dropped is silent until its
// retransmission timer runs out, after 200 ms to a second. That is longer than the burst, so it would lose
// half of its rate or more if the rate of that pause were not saved for it.
class tcp_pace {
public:
    static constexpr milliseconds longest_pause{2000};

    [[nodiscard]] bool admit(session_policer& policer, side from, byte_count size, instant now) {
        if (!policer.has_room(from, now)) {
            refused_.set(now);
            return false;
        }
        if (refused_.is_set() && refused_.age(now) > longest_pause) {
            refused_.reset();
        }
        policer.take(from, size, now, refused_.is_set() ? refused_.age(now) : milliseconds{});
        return true;
    }

private:
    short_stamp refused_;
};

}  // namespace mcrelay::dataplane
