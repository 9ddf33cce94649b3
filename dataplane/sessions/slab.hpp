#pragma once

#include <cstddef>
#include <memory>
#include <type_traits>
#include <vector>

#include <rte_malloc.h>

#include "dataplane/port/table_memory.hpp"

namespace mcrelay::dataplane {

// Objects that workers read, packed into table memory. Freed places are used again before new ones, so
// only as much memory is touched as the most that ever lived at once.
template <typename Object>
class slab {
    static_assert(std::is_trivially_destructible_v<Object>);

public:
    slab(const table_memory& memory, std::size_t capacity)
        : objects_(static_cast<Object*>(memory.allocate(capacity * sizeof(Object))), rte_free),
          capacity_(capacity) {}

    [[nodiscard]] std::size_t room() const { return capacity_ - touched_ + freed_.size(); }
    [[nodiscard]] std::size_t index_of(const Object* object) const {
        return static_cast<std::size_t>(object - objects_.get());
    }

    // Only while there is room.
    Object& create() {
        if (freed_.empty()) {
            return *std::construct_at(objects_.get() + touched_++);
        }
        Object* place = freed_.back();
        freed_.pop_back();
        return *std::construct_at(place);
    }

    void destroy(Object& object) { freed_.push_back(&object); }

private:
    std::unique_ptr<Object, void (*)(void*)> objects_;
    std::size_t capacity_;
    std::size_t touched_ = 0;
    std::vector<Object*> freed_;
};

}  // namespace mcrelay::dataplane
