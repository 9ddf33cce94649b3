#include "dataplane/pipeline/rule_table.hpp"

#include <algorithm>

#include <rte_errno.h>
#include <rte_hash.h>

#include "common/error.hpp"

namespace mcrelay::dataplane {
namespace {

rte_hash* create(const table_memory& memory, std::size_t capacity) {
    const rte_hash_parameters parameters{
        .name = "rules",
        .entries = static_cast<std::uint32_t>(capacity),
        .key_len = sizeof(flow_key),
        .hash_func =
            [](const void* key, std::uint32_t, std::uint32_t) {
                return static_cast<std::uint32_t>(flow_key_hash{}(*static_cast<const flow_key*>(key)));
            },
        .socket_id = memory.socket(),
        // With the extension table, adding cannot fail below the capacity.
        .extra_flag = RTE_HASH_EXTRA_FLAGS_RW_CONCURRENCY_LF | RTE_HASH_EXTRA_FLAGS_EXT_TABLE,
    };
    auto* hash = rte_hash_create(&parameters);
    if (hash == nullptr) {
        fail(error_kind::system,
             "no room for a table of {} rules: {}; reserve more huge pages or lower max_sessions", capacity,
             rte_strerror(rte_errno));
    }
    rte_hash_set_cmp_func(hash, [](const void* left, const void* right, std::size_t) {
        return *static_cast<const flow_key*>(left) == *static_cast<const flow_key*>(right) ? 0 : 1;
    });
    return hash;
}

}  // namespace

std::size_t rule_table::bytes_for(std::size_t capacity) {
    // The key, and buckets, extension buckets and free lists that are rounded up to powers of two.
    return capacity * 128 + (4U << 20U);
}

rule_table::rule_table(const table_memory& memory, std::size_t capacity)
    : hash_(create(memory, capacity), rte_hash_free) {}

const rule* rule_table::find(const flow_key& key) const {
    void* value = nullptr;
    return rte_hash_lookup_data(hash_.get(), &key, &value) < 0 ? nullptr : static_cast<const rule*>(value);
}

void rule_table::find(std::span<const flow_key*> keys, const rule** rules) const {
    std::fill_n(rules, keys.size(), nullptr);
    std::uint64_t hits = 0;
    if (!keys.empty()) {
        rte_hash_lookup_bulk_data(hash_.get(), reinterpret_cast<const void**>(keys.data()),
                                  static_cast<std::uint32_t>(keys.size()), &hits,
                                  reinterpret_cast<void**>(const_cast<rule**>(rules)));
    }
}

void rule_table::put(const flow_key& key, const rule& value) {
    if (rte_hash_add_key_data(hash_.get(), &key, const_cast<rule*>(&value)) != 0) {
        throw std::logic_error("the rule table is over its capacity");
    }
}

std::int32_t rule_table::erase(const flow_key& key) {
    return rte_hash_del_key(hash_.get(), &key);
}

void rule_table::release(std::int32_t slot) {
    rte_hash_free_key_with_position(hash_.get(), slot);
}

}  // namespace mcrelay::dataplane
