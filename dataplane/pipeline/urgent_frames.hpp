#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <span>

#include <rte_mbuf.h>

namespace mcrelay::dataplane {

// The frames of one priority class that a full port could not take yet, oldest first.
class urgent_frames {
public:
    static constexpr std::size_t capacity = 1024;

    [[nodiscard]] bool empty() const { return size_ == 0; }

    // All or none.
    [[nodiscard]] bool push(std::span<rte_mbuf* const> frames) {
        if (size_ + frames.size() > capacity) {
            return false;
        }
        for (rte_mbuf* frame : frames) {
            frames_[(first_ + size_++) % capacity] = frame;
        }
        return true;
    }

    // The oldest, as far as they lie in a row.
    std::span<rte_mbuf*> front(std::size_t most) {
        return std::span(frames_).subspan(first_, std::min({most, size_, capacity - first_}));
    }

    void pop(std::size_t count) {
        first_ = (first_ + count) % capacity;
        size_ -= count;
    }

private:
    std::array<rte_mbuf*, capacity> frames_{};
    std::size_t first_ = 0;
    std::size_t size_ = 0;
};

}  // namespace mcrelay::dataplane
