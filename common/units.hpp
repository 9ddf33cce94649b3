#pragma once

#include <chrono>
#include <cstdint>
#include <limits>
#include <string>
#include <string_view>

namespace mcrelay {

using byte_count = std::uint64_t;
using milliseconds = std::chrono::milliseconds;
using monotonic_clock = std::chrono::steady_clock;
using instant = monotonic_clock::time_point;

// Stands for "no limit" in volumes, rates and times alike. Zero is a limit of zero.
constexpr std::uint64_t unlimited = std::numeric_limits<std::uint64_t>::max();

// The largest finite limits. A meter counts in 56 bits, and a deadline must fit the clock.
constexpr byte_count largest_volume = 10'000'000'000'000'000;             // 10 PB
constexpr std::uint64_t largest_rate = 1'000'000'000'000;                 // 1 Tbit/s
constexpr std::uint64_t longest_time_ms = 3650ULL * 24 * 60 * 60 * 1000;  // 3650 days

inline instant after(instant start, std::uint64_t time_ms) {
    return time_ms > longest_time_ms ? instant::max() : start + milliseconds(time_ms);
}

// Numbers that start from this rise across restarts.
inline std::uint64_t unix_microseconds() {
    const auto time = std::chrono::system_clock::now().time_since_epoch();
    return static_cast<std::uint64_t>(duration_cast<std::chrono::microseconds>(time).count());
}

// Each parser takes "unlimited", and throws error_kind::invalid_input with the forms it knows.

// "1000", "10MB", "1.5GiB".
byte_count parse_bytes(std::string_view text);
// "90" (seconds), "250ms", "5m", "1h30m", "PT5M".
std::uint64_t parse_time_ms(std::string_view text);
// "64000" (bits a second), "64kbit/s", "10Mbps".
std::uint64_t parse_bit_rate(std::string_view text);

// For people, so they may round: "1.5 MB", "1m 30s", "64 kbit/s", "unlimited".
std::string format_bytes(byte_count bytes);
std::string format_time_ms(std::uint64_t time_ms);
std::string format_bit_rate(std::uint64_t bits_per_second);

}  // namespace mcrelay
