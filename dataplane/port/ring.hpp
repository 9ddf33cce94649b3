#pragma once

#include <cstddef>
#include <memory>
#include <span>
#include <type_traits>

#include <rte_ring_elem.h>

#include "dataplane/port/thread_sanitizer.hpp"

namespace mcrelay::dataplane {

struct ring_deleter {
    void operator()(rte_ring* handle) const;
};

std::unique_ptr<rte_ring, ring_deleter> make_ring(unsigned item_size, unsigned capacity);

// A bounded queue from any threads to one.
template <typename Item>
class ring {
    static constexpr unsigned item_size = sizeof(Item[1]);
    static_assert(std::is_trivially_copyable_v<Item> && item_size % 4 == 0);

public:
    explicit ring(unsigned capacity) : handle_(make_ring(item_size, capacity)) {}

    // How many of the first items fitted.
    std::size_t push(std::span<const Item> items) {
        thread_sanitizer::hand_over(handle_.get());
        thread_sanitizer::look_away();
        const auto count =
            rte_ring_mp_enqueue_burst_elem(handle_.get(), static_cast<const void*>(items.data()), item_size,
                                           static_cast<unsigned>(items.size()), nullptr);
        thread_sanitizer::look_again();
        return count;
    }
    bool push(const Item& item) { return push(std::span(&item, 1)) == 1; }

    [[nodiscard]] std::size_t size() const { return rte_ring_count(handle_.get()); }

    std::span<Item> pop(std::span<Item> room) {
        thread_sanitizer::look_away();
        const auto count =
            rte_ring_sc_dequeue_burst_elem(handle_.get(), static_cast<void*>(room.data()), item_size,
                                           static_cast<unsigned>(room.size()), nullptr);
        thread_sanitizer::look_again();
        if (count > 0) {
            thread_sanitizer::take_over(handle_.get());
        }
        return room.first(count);
    }

private:
    std::unique_ptr<rte_ring, ring_deleter> handle_;
};

}  // namespace mcrelay::dataplane
