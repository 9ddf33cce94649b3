#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <cstdint>

#include "common/limits.hpp"
#include "common/rules.hpp"

namespace mcrelay::dataplane {

struct admission {
    bool admitted = false;
    // A limit became near or reached, which only one worker gets to see.
    bool crossed = false;
};

struct limit_marks {
    limit_set near = 0;
    limit_set reached = 0;
};

// A session's bytes against its three volume limits, exact on any number of workers. Both directions'
// counts and the marks share one 16-byte word, so a single compare-and-swap checks, counts and blocks.
class volume_meter {
public:
    struct reading {
        per_side<byte_count> bytes_from{};
        limit_marks marks;
    };

    struct change {
        limit_marks before;
        // These limits will be near and reached anew.
        limit_set raised = 0;
    };

    // Checked before counting, so usage can equal a limit but never pass it. A size that does not fit
    // closes the limit, so that smaller packets cannot overtake it.
    [[nodiscard, gnu::noinline]] admission admit(side from, byte_count size, unsigned warn_percent) {
        for (word seen = load();;) {
            const limit_set stoppers = bit_of(limit_kind::volume) | bit_of(volume_from(from));
            if ((marks_of(seen).reached & stoppers) != 0) {
                return {};
            }
            const byte_count own = bytes_of(seen, from) + size;
            const byte_count total = own + bytes_of(seen, opposite(from));
            const byte_count own_limit = limit(volume_from(from));
            const byte_count total_limit = limit(limit_kind::volume);
            const bool fits = own <= own_limit && total <= total_limit;

            word next = seen;
            next[from] += fits ? size : 0;
            // A refused packet marks only the limit that refused it.
            if (fits || own > own_limit) {
                next[0] |= marks_for(volume_from(from), own, own_limit, warn_percent);
            }
            if (own <= own_limit) {
                next[0] |= marks_for(limit_kind::volume, total, total_limit, warn_percent);
            }
            if (replace(seen, next)) {
                return {fits, (next[0] ^ seen[0]) >> count_bits != 0};
            }
        }
    }

    // The same for a relay's only worker, which spares it the locked instruction: far from every limit
    // it stores the low half of its count, which no other thread changes. If a limit is lowered at that
    // very moment, its marks lag until `mark_usage`.
    [[nodiscard]] admission admit_alone(side from, byte_count size, unsigned warn_percent) {
        const std::uint64_t own_word = __atomic_load_n(&state_[from], __ATOMIC_RELAXED);
        const word seen = load();
        const byte_count own = (own_word & largest_count) + size;
        const byte_count total = bytes_of(seen, caller) + bytes_of(seen, callee) + size;
        const auto low_half = static_cast<std::uint32_t>(own);
        if (marks_of(seen).reached != 0 || low_half < size ||
            is_near(total, limit(limit_kind::volume), warn_percent) ||
            is_near(own, limit(volume_from(from)), warn_percent)) [[unlikely]] {
            return admit(from, size, warn_percent);
        }
        using half [[gnu::may_alias]] = std::uint32_t;
        __atomic_store_n(reinterpret_cast<half*>(&state_[from]), low_half, __ATOMIC_RELAXED);
        return {.admitted = true};
    }

    // For the first `size` bytes of a whole that must fit, though only they are counted.
    [[nodiscard]] admission admit_part(side from, byte_count size, byte_count whole, unsigned warn_percent);

    // For bytes that were admitted and then could not be sent. Marks stay: their events are out.
    void refund(side from, byte_count size);

    // Only one thread may call these.
    change set_limits(const session_limits& limits, unsigned warn_percent);
    void mark_usage(unsigned warn_percent) { revise(0, warn_percent); }
    // Forgets the marks that the usage itself does not call for.
    void mark_anew(unsigned warn_percent) { revise(bit_of(limit_kind::time) - 1U, warn_percent); }

    // For usage that was counted elsewhere. It only ever raises the counts and adds marks.
    void catch_up(const per_side<byte_count>& bytes_from, limit_set reached);

    [[nodiscard]] reading read() const;
    // Leaves the cache line with the worker, but may read the two directions a packet apart.
    [[nodiscard]] reading glance() const { return reading_of(load()); }

private:
    // The low 56 bits of each half count one direction. The top of the first half holds the marks, and
    // the top of the second a revision, which fails the swap of a worker that saw the old limits.
    using word = std::array<std::uint64_t, 2>;
    static constexpr unsigned count_bits = 56;
    static constexpr unsigned reached_shift = 4;
    static constexpr byte_count largest_count = (1ULL << count_bits) - 1;
    static_assert(largest_volume < largest_count);

    static byte_count bytes_of(const word& state, side from) { return state[from] & largest_count; }

    static limit_marks marks_of(const word& state) {
        const auto bits = state[0] >> count_bits;
        return {static_cast<limit_set>(bits & 0xfU), static_cast<limit_set>(bits >> reached_shift)};
    }

    static reading reading_of(const word& state) {
        return {{bytes_of(state, caller), bytes_of(state, callee)}, marks_of(state)};
    }

    static bool is_near(byte_count used, byte_count most, unsigned warn_percent) {
        return used * 100 >= most * warn_percent;
    }

    static std::uint64_t marks_for(limit_kind kind, byte_count used, byte_count most, unsigned warn_percent) {
        if (!is_near(used, most, warn_percent)) [[likely]] {
            return 0;
        }
        const std::uint64_t near = bit_of(kind);
        return (used >= most ? near | near << reached_shift : near) << count_bits;
    }

    [[nodiscard]] byte_count limit(limit_kind kind) const {
        return limits_[static_cast<std::size_t>(kind)].load(std::memory_order_relaxed);
    }

    limit_marks revise(limit_set raised, unsigned warn_percent);

    // May tear, which the swap then finds out.
    [[nodiscard]] word load() const {
        return {__atomic_load_n(&state_[0], __ATOMIC_ACQUIRE), __atomic_load_n(&state_[1], __ATOMIC_ACQUIRE)};
    }

    // Updates `seen` when it fails. std::atomic would call into libatomic for 16 bytes.
    bool replace(word& seen, const word& next) const {
        using wide [[gnu::may_alias]] = unsigned __int128;
        const auto expected = std::bit_cast<unsigned __int128>(seen);
        const auto found = __sync_val_compare_and_swap(reinterpret_cast<wide*>(state_.data()), expected,
                                                       std::bit_cast<unsigned __int128>(next));
        seen = std::bit_cast<word>(found);
        return found == expected;
    }

    alignas(16) mutable word state_{};
    std::array<std::atomic<byte_count>, 3> limits_{largest_count, largest_count, largest_count};
};

}  // namespace mcrelay::dataplane
