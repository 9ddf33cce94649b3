#include "dataplane/limits/volume_meter.hpp"

namespace mcrelay::dataplane {

// Asking for a whole that does not fit closes the limit. Only a refund in between lets it through.
admission volume_meter::admit_part(side from, byte_count size, byte_count whole, unsigned warn_percent) {
    const word seen = load();
    const byte_count own = bytes_of(seen, from) + whole;
    if (whole <= size || (own <= limit(volume_from(from)) &&
                          own + bytes_of(seen, opposite(from)) <= limit(limit_kind::volume))) {
        return admit(from, size, warn_percent);
    }
    const auto result = admit(from, whole, warn_percent);
    if (result.admitted) {
        refund(from, whole - size);
    }
    return result;
}

void volume_meter::refund(side from, byte_count size) {
    for (word seen = load();;) {
        word next = seen;
        next[from] -= size;
        if (replace(seen, next)) {
            return;
        }
    }
}

volume_meter::change volume_meter::set_limits(const session_limits& limits, unsigned warn_percent) {
    const std::array wanted{limits.bytes, limits.bytes_from[caller], limits.bytes_from[callee]};
    limit_set raised = 0;
    for (std::size_t i = 0; i < wanted.size(); ++i) {
        const byte_count most = std::min(wanted[i], largest_count);
        if (most > limits_[i].exchange(most, std::memory_order_relaxed)) {
            raised |= bit_of(all_limit_kinds[i]);
        }
    }
    return {revise(raised, warn_percent), raised};
}

// Clears the marks of the raised limits, sets those that the usage calls for, and returns the old ones.
limit_marks volume_meter::revise(limit_set raised, unsigned warn_percent) {
    for (word seen = load();;) {
        const std::array used{bytes_of(seen, caller) + bytes_of(seen, callee), bytes_of(seen, caller),
                              bytes_of(seen, callee)};
        word next = seen;
        next[0] &= ~((raised | std::uint64_t{raised} << reached_shift) << count_bits);
        next[1] += 1ULL << count_bits;
        for (std::size_t i = 0; i < used.size(); ++i) {
            next[0] |= marks_for(all_limit_kinds[i], used[i], limit(all_limit_kinds[i]), warn_percent);
        }
        if (replace(seen, next)) {
            return marks_of(seen);
        }
    }
}

void volume_meter::catch_up(const per_side<byte_count>& bytes_from, limit_set reached) {
    const std::uint64_t marks = reached & (bit_of(limit_kind::time) - 1U);
    for (word seen = load();;) {
        word next = seen;
        for (const side from : both_sides) {
            const byte_count own = bytes_of(seen, from);
            next[from] += std::clamp(bytes_from[from], own, largest_count) - own;
        }
        next[0] |= (marks | marks << reached_shift) << count_bits;
        if (replace(seen, next)) {
            return;
        }
    }
}

volume_meter::reading volume_meter::read() const {
    word seen = load();
    replace(seen, word(seen));
    return reading_of(seen);
}

}  // namespace mcrelay::dataplane
