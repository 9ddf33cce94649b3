#include "control/session/requests.hpp"

#include "common/error.hpp"

namespace mcrelay::control {

void change_limits(session_limits& limits, const limit_changes& changes) {
    const auto change = [](std::uint64_t& limit, const std::optional<std::uint64_t>& value,
                           std::uint64_t largest, std::string (*format)(std::uint64_t)) {
        if (value && *value != unlimited && *value > largest) {
            fail(error_kind::invalid_input, "a limit of {} is over the largest, {}", format(*value),
                 format(largest));
        }
        limit = value.value_or(limit);
    };
    change(limits.bytes, changes.bytes, largest_volume, format_bytes);
    change(limits.time_ms, changes.time_ms, longest_time_ms, format_time_ms);
    change(limits.message_bytes, changes.message_bytes, largest_volume, format_bytes);
    change(limits.rate, changes.rate, largest_rate, format_bit_rate);
    for (const side sender : both_sides) {
        change(limits.bytes_from[sender], changes.bytes_from[sender], largest_volume, format_bytes);
        change(limits.rate_from[sender], changes.rate_from[sender], largest_rate, format_bit_rate);
    }
}

}  // namespace mcrelay::control
