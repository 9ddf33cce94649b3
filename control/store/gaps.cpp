#include "control/store/gaps.hpp"

#include <algorithm>
#include <ranges>

#include <fmt/chrono.h>

namespace mcrelay::control::store {
namespace {

constexpr std::size_t most_warnings = 16;

std::string time_text(std::int64_t unix_time) {
    return fmt::format("{:%FT%TZ}", fmt::gmtime(unix_time));
}

std::string warning_about(const usage_range& range, const gap& missing) {
    const auto cursor = range.after_sequence;
    if (missing.is_jump() && cursor > missing.after_sequence && cursor < missing.last_sequence) {
        return fmt::format("the store knows nothing of sequence number {}, and goes on from {}", cursor,
                           time_text(missing.last_unix_time));
    }
    const bool overlaps = cursor < missing.last_sequence && range.last_unix_time >= missing.first_unix_time &&
                          range.first_unix_time.value_or(0) <= missing.last_unix_time;
    if (overlaps && missing.cause == gap_cause::lost) {
        return fmt::format("the store may have lost records of sessions that ended {}", period_of(missing));
    }
    // Without a lower bound the reader asks only for what is kept.
    if (overlaps && missing.cause == gap_cause::expired && (cursor != 0 || range.first_unix_time)) {
        return fmt::format("the records up to {}, sequence number {}, were removed after store.retention",
                           time_text(missing.last_unix_time), missing.last_sequence);
    }
    return {};
}

}  // namespace

std::uint64_t count_back(std::uint64_t sequence, std::uint64_t events, std::span<const gap> gaps) {
    for (const auto& missing : std::views::reverse(gaps)) {
        if (missing.is_jump() && missing.after_sequence != 0 && missing.last_sequence <= sequence &&
            sequence - missing.last_sequence < events) {
            events -= sequence - missing.last_sequence;
            sequence = missing.after_sequence;
        }
    }
    return sequence - std::min(sequence, events);
}

std::vector<std::string> warnings_about(const usage_range& range, std::uint64_t last_sequence,
                                        std::span<const gap> gaps) {
    std::vector<std::string> warnings;
    if (range.after_sequence > last_sequence) {
        warnings.push_back(fmt::format("the store knows nothing of sequence number {}; its last is {}",
                                       range.after_sequence, last_sequence));
    }
    for (const auto& missing : gaps) {
        if (auto warning = warning_about(range, missing); !warning.empty()) {
            warnings.push_back(std::move(warning));
        }
    }
    if (const auto count = warnings.size(); count > most_warnings) {
        warnings.resize(most_warnings);
        warnings.back() = fmt::format("and {} later gaps", count - most_warnings + 1);
    }
    return warnings;
}

std::string period_of(const gap& missing) {
    const auto last = time_text(missing.last_unix_time);
    return missing.first_unix_time == 0
               ? "before " + last
               : fmt::format("between {} and {}", time_text(missing.first_unix_time), last);
}

}  // namespace mcrelay::control::store
