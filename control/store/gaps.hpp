#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <vector>

// The sequence numbers that the store has nothing of, and what that means to a reader.
namespace mcrelay::control::store {

// These values are stored.
enum class gap_cause : std::uint8_t {
    // The numbering jumped ahead, and nothing says that events were lost.
    skipped,
    // The same, but events may have had these numbers.
    lost,
    // The usage records were older than store.retention.
    expired,
};

struct gap {
    gap_cause cause = gap_cause::skipped;
    // The numbers after the first, up to and including the second.
    std::uint64_t after_sequence = 0;
    std::uint64_t last_sequence = 0;
    // Both are included.
    std::int64_t first_unix_time = 0;
    std::int64_t last_unix_time = 0;

    [[nodiscard]] bool is_jump() const { return cause != gap_cause::expired; }
};

struct usage_range {
    std::uint64_t after_sequence = 0;
    // Both are included.
    std::optional<std::int64_t> first_unix_time;
    std::int64_t last_unix_time = 0;
};

// The number that lies so many events before `sequence`. The gaps are in their order.
std::uint64_t count_back(std::uint64_t sequence, std::uint64_t events, std::span<const gap> gaps);

// Why the records in that range may not be all that the reader expects.
std::vector<std::string> warnings_about(const usage_range& range, std::uint64_t last_sequence,
                                        std::span<const gap> gaps);

// As in "between 2026-12-01T08:00:00Z and 2026-12-01T09:00:00Z".
std::string period_of(const gap& missing);

}  // namespace mcrelay::control::store
