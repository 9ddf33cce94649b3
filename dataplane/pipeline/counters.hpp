#pragma once

#include <array>
#include <atomic>
#include <cstdint>

#include "common/drop_reason.hpp"

namespace mcrelay::dataplane {

// One thread writes it, so adding needs no locked instruction.
class counter {
public:
    void add(std::uint64_t amount) { value_.store(read() + amount, std::memory_order_relaxed); }
    void subtract(std::uint64_t amount) { value_.store(read() - amount, std::memory_order_relaxed); }
    [[nodiscard]] std::uint64_t read() const { return value_.load(std::memory_order_relaxed); }

private:
    std::atomic<std::uint64_t> value_{0};
};

// Packets are counted as the frames that were received, so that between bursts
// received = forwarded + to_host + drops + waiting.
struct alignas(64) worker_counters {
    counter received;
    counter received_bytes;
    counter forwarded;
    counter forwarded_volume;
    counter to_host;
    counter waiting;
    counter busy_ns;
    std::array<counter, drop_reason_names.size()> drops;

    counter& dropped(drop_reason reason) { return drops[static_cast<std::size_t>(reason)]; }
};

}  // namespace mcrelay::dataplane
