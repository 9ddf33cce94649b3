#include "dataplane/pipeline/rule_table.hpp"

#include <algorithm>

namespace mcrelay::dataplane {

// At half full, about one key in a hundred is not in its first bucket.
rule_table::rule_table(table_memory& memory, std::size_t capacity)
    : bucket_count_(capacity / (slots_in_bucket / 2) + 1),
      buckets_(static_cast<bucket*>(memory.allocate(bucket_count_ * sizeof(bucket)))),
      room_(capacity) {
    std::uninitialized_value_construct_n(buckets_, bucket_count_);
}

rule_table::place rule_table::search(const flow_key& key) const {
    const hash hashed = hash_of(key);
    std::size_t index = home_of(hashed);
    for (std::size_t probes = 0; probes < bucket_count_; ++probes, index = after(index)) {
        const bucket& current = buckets_[index];
        for (unsigned tagged = current.slots_tagged(hashed); tagged != 0; tagged &= tagged - 1) {
            const auto position = static_cast<std::size_t>(std::countr_zero(tagged));
            const auto candidate = current.rules[position].load(std::memory_order_acquire);
            if (candidate && candidate->key == key) {
                return {index, position, candidate.get()};
            }
        }
        if (current.passed_on.load(std::memory_order_relaxed) == 0) {
            break;
        }
    }
    return {};
}

const rule* rule_table::find(const flow_key& key) const {
    return search(key).found;
}

const rule* rule_table::find_for_packet(flow_key key) const {
    if (const rule* exact = find(key)) {
        return exact;
    }
    key.remote = {};
    return find(key);
}

void rule_table::put(const rule& value) {
    if (const auto old = search(value.key); old.found != nullptr) {
        buckets_[old.bucket].rules[old.slot].store(&value, std::memory_order_release);
        return;
    }
    --room_;
    const hash hashed = hash_of(value.key);
    for (std::size_t index = home_of(hashed);; index = after(index)) {
        bucket& current = buckets_[index];
        auto* free = std::ranges::find_if(current.rules, [](const entry& each) { return !each.load(); });
        if (free != current.rules.end()) {
            current.tags[static_cast<std::size_t>(free - current.rules.begin())] =
                static_cast<std::uint16_t>(hashed);
            free->store(&value, std::memory_order_release);
            return;
        }
        ++current.passed_on;
    }
}

void rule_table::erase(const flow_key& key) {
    const auto old = search(key);
    if (old.found == nullptr) {
        return;
    }
    ++room_;
    buckets_[old.bucket].rules[old.slot].store({}, std::memory_order_release);
    for (std::size_t index = home_of(hash_of(key)); index != old.bucket; index = after(index)) {
        --buckets_[index].passed_on;
    }
}

}  // namespace mcrelay::dataplane
