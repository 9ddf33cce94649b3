#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <utility>

#include "common/units.hpp"

// Headers cost no volume, but a party can fill them. These allowances bound what travels in that way.
namespace mcrelay::dataplane {

// The TCP header bytes that one direction of a splice may send with no payload to pay for them. They
// pass closed gates and spent limits, since the other direction needs its acknowledgements.
class header_allowance {
public:
    // Two acknowledgements with timestamps, or one with every SACK block.
    static constexpr std::uint32_t earned_by_a_segment = 64;
    static constexpr std::uint32_t most_earned_at_once = 65'536;
    // For handshakes, keepalives and window probes.
    static constexpr std::uint32_t bytes_per_second = 128;
    static constexpr std::uint32_t burst = 4096;

    // A header with timestamps is free beside any payload, and so are further options of the payload's size.
    static constexpr std::uint32_t cost_of(std::uint32_t header_size, std::uint32_t payload_size) {
        constexpr std::uint32_t usual_header_size = 32;
        return payload_size == 0 ? header_size
                                 : header_size - std::min(header_size, usual_header_size + payload_size);
    }

    // `peer_segments` counts the other direction's segments with payload. Another worker writes it, so
    // it is read only when the credit has run out.
    [[nodiscard]] bool take(std::uint32_t size, const std::atomic<std::uint32_t>& peer_segments,
                            instant now) {
        if (credit_ < size) [[unlikely]] {
            const auto count = peer_segments.load(std::memory_order_relaxed);
            const std::uint32_t news = count - std::exchange(segments_seen_, count);
            credit_ += std::min(news, most_earned_at_once / earned_by_a_segment) * earned_by_a_segment;
        }
        if (credit_ >= size) [[likely]] {
            credit_ -= size;
            return true;
        }
        constexpr auto time_for_a_byte = instant::duration(std::chrono::seconds(1)) / bytes_per_second;
        const instant paid_until = std::max(paid_until_, now) + size * time_for_a_byte;
        if (paid_until > now + burst * time_for_a_byte) {
            return false;
        }
        paid_until_ = paid_until;
        return true;
    }

private:
    instant paid_until_{};
    std::uint32_t segments_seen_ = 0;
    std::uint32_t credit_ = 0;
};

// How many packets a party may have sent for its next tunnel packet without payload to pass. Every
// packet counts, which needs no state of its own: one that holds an IP header earns its own place.
constexpr std::uint64_t packets_allowed(byte_count session_bytes, instant::duration age) {
    constexpr std::uint64_t at_the_start = 256;
    constexpr byte_count bytes_for_each = 20;
    constexpr milliseconds time_for_each{250};
    return at_the_start + session_bytes / bytes_for_each +
           static_cast<std::uint64_t>(std::max<std::int64_t>(age / time_for_each, 0));
}

}  // namespace mcrelay::dataplane
