#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>

#include "common/flow_key.hpp"
#include "dataplane/pipeline/rule.hpp"
#include "dataplane/port/table_memory.hpp"

struct rte_hash;

namespace mcrelay::dataplane {

// Workers read it without locks while the control thread writes.
class rule_table {
public:
    static std::size_t bytes_for(std::size_t capacity);

    rule_table(const table_memory& memory, std::size_t capacity);

    [[nodiscard]] const rule* find(const flow_key& key) const;
    // At most 63 keys. A miss leaves null.
    void find(std::span<const flow_key*> keys, const rule** rules) const;

    // Adds or replaces. The caller keeps the number of keys, erased but unreleased ones included,
    // within the capacity.
    void put(const flow_key& key, const rule& value);
    // Returns the slot to release once no worker can still be reading it.
    [[nodiscard]] std::int32_t erase(const flow_key& key);
    void release(std::int32_t slot);

private:
    std::unique_ptr<rte_hash, void (*)(rte_hash*)> hash_;
};

}  // namespace mcrelay::dataplane
