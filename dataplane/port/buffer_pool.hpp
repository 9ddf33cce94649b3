#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include <rte_mbuf.h>

namespace mcrelay::dataplane {

// The largest frame that the relay handles, whole or reassembled.
constexpr std::uint16_t largest_frame = 16'384;

class buffer_pool {
public:
    struct shape {
        unsigned count = 0;
        std::uint16_t frame_size = 0;

        [[nodiscard]] std::size_t bytes() const;
    };

    // Each buffer is one page, and they lie side by side.
    struct whole_pages {
        unsigned count = 0;

        [[nodiscard]] std::size_t bytes() const;
    };

    buffer_pool(const std::string& name, shape size);
    buffer_pool(const std::string& name, whole_pages size);

    [[nodiscard]] rte_mempool* get() const { return handle_.get(); }
    // Null when the pool is empty.
    [[nodiscard]] rte_mbuf* take() const { return rte_pktmbuf_alloc(handle_.get()); }

private:
    void check_made(bool is_made, std::size_t bytes) const;

    // Only for whole pages.
    std::unique_ptr<void, void (*)(void*)> memory_{nullptr, nullptr};
    std::unique_ptr<rte_mempool, decltype(&rte_mempool_free)> handle_;
};

inline std::uint8_t* data_of(const rte_mbuf* buffer) {
    return static_cast<std::uint8_t*>(buffer->buf_addr) + buffer->data_off;
}

inline void set_size(rte_mbuf* buffer, std::size_t size) {
    buffer->pkt_len = buffer->data_len = static_cast<std::uint16_t>(size);
}

}  // namespace mcrelay::dataplane
