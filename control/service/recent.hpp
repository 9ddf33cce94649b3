#pragma once

#include <list>
#include <string>
#include <string_view>
#include <unordered_map>

#include "common/units.hpp"

namespace mcrelay::control {

// Values that are kept for a fixed time, within a budget of bytes. The oldest go first.
template <typename Value>
class recent {
public:
    // What the list, the index and the allocator add to each entry.
    static constexpr std::size_t overhead = 160 + sizeof(Value);

    recent(milliseconds lifetime, std::size_t budget) : lifetime_(lifetime), budget_(budget) {}

    // `size` is the bytes that the value has on the heap.
    void put(std::string key, Value value, std::size_t size, instant now) {
        erase(key);
        const auto cost = overhead + key.size() + size;
        entries_.push_back({std::move(key), std::move(value), now + lifetime_, cost});
        index_.emplace(entries_.back().key, std::prev(entries_.end()));
        spent_ += cost;
        while (!entries_.empty() && (spent_ > budget_ || entries_.front().expires <= now)) {
            erase(entries_.front().key);
        }
    }

    // Valid until the next change.
    [[nodiscard]] const Value* find(std::string_view key, instant now) const {
        const auto found = index_.find(key);
        return found == index_.end() || found->second->expires <= now ? nullptr : &found->second->value;
    }

    void erase(std::string_view key) {
        if (const auto found = index_.find(key); found != index_.end()) {
            const auto place = found->second;
            index_.erase(found);
            spent_ -= place->cost;
            entries_.erase(place);
        }
    }

private:
    struct entry {
        std::string key;
        Value value;
        instant expires;
        std::size_t cost = 0;
    };

    milliseconds lifetime_;
    std::size_t budget_;
    std::size_t spent_ = 0;
    std::list<entry> entries_;
    std::unordered_map<std::string_view, typename std::list<entry>::iterator> index_;
};

}  // namespace mcrelay::control
