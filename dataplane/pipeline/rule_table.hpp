#pragma once

#include <array>
#include <atomic>
#include <bit>
#include <cstddef>
#include <cstdint>

#include <emmintrin.h>

#include "common/flow_key.hpp"
#include "dataplane/pipeline/rule.hpp"
#include "dataplane/port/table_memory.hpp"

namespace mcrelay::dataplane {

// A hash table of pointers to rules, which hold their own keys, so a look-up touches one bucket and then
// the rule. Workers read it without locks while the control thread writes: entries never move, and a
// full bucket counts the entries that went on to the next.
class rule_table {
public:
    using hash = std::uint32_t;

    static hash hash_of(const flow_key& key) { return static_cast<hash>(flow_key_hash{}(key)); }

    rule_table(table_memory& memory, std::size_t capacity);

    // A look-up in steps, so that a burst can wait for memory once for each step.
    void prefetch(hash hashed) const { __builtin_prefetch(&buckets_[home_of(hashed)]); }
    // Nearly always the rule for the key, if there is one. Otherwise another rule, or one of zeros.
    [[nodiscard]] const rule* guess(hash hashed) const {
        const bucket& home = buckets_[home_of(hashed)];
        const auto first = std::countr_zero(home.slots_tagged(hashed) | 1U << (slots_in_bucket - 1));
        return home.rules[static_cast<std::size_t>(first)].load(std::memory_order_acquire).get();
    }

    [[nodiscard]] const rule* find(const flow_key& key) const;
    // Failing the key's own rule, that of a latch which is open to any address.
    [[nodiscard]] const rule* find_for_packet(flow_key key) const;

    // Adds or replaces. The caller keeps within the capacity.
    void put(const rule& value);
    void erase(const flow_key& key);
    [[nodiscard]] std::size_t room() const { return room_; }

    // It is not after a restart, until mcrelayd has stated every session again.
    void set_complete(bool is_complete) { is_complete_ = is_complete; }
    [[nodiscard]] bool is_complete() const { return is_complete_; }

private:
    static constexpr std::size_t slots_in_bucket = 8;
    using entry = std::atomic<table_pointer<const rule>>;

    struct alignas(64) bucket {
        // Only a hint, so reading one while it is written does no harm.
        std::array<std::uint16_t, slots_in_bucket> tags;
        std::array<entry, slots_in_bucket> rules;
        std::atomic<std::uint32_t> passed_on;

        // One bit for each slot.
        [[nodiscard]] unsigned slots_tagged(hash hashed) const {
            const auto equal = _mm_cmpeq_epi16(_mm_load_si128(reinterpret_cast<const __m128i*>(tags.data())),
                                               _mm_set1_epi16(static_cast<short>(hashed)));
            return static_cast<unsigned>(_mm_movemask_epi8(_mm_packs_epi16(equal, _mm_setzero_si128())));
        }
    };

    struct place {
        std::size_t bucket = 0;
        std::size_t slot = 0;
        const rule* found = nullptr;
    };

    [[nodiscard]] std::size_t home_of(hash hashed) const { return hashed * bucket_count_ >> 32U; }
    [[nodiscard]] std::size_t after(std::size_t index) const {
        return index + 1 == bucket_count_ ? 0 : index + 1;
    }
    [[nodiscard]] place search(const flow_key& key) const;

    std::size_t bucket_count_;
    bucket* buckets_;
    std::size_t room_;
    std::atomic<bool> is_complete_{true};
};

}  // namespace mcrelay::dataplane
