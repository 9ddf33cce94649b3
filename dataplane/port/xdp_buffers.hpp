#pragma once

#include <cstddef>
#include <cstdint>
#include <span>

#include "dataplane/port/buffer_pool.hpp"

namespace mcrelay::dataplane {

// The buffers of one AF_XDP port. Its driver shows the kernel only as much memory as the buffers would fill
// without gaps, and a buffer may not cross a page. Each buffer is therefore exactly one page.
//
// The driver also keeps the buffers in its rings when it is closed. They can be told from the others by
// rte_mbuf::port, which is invalid in a fresh buffer and which `take_back` sets.
class xdp_buffers {
public:
    // Its fill ring comes on top of what other ports' queues hold.
    static constexpr unsigned extra_per_queue = 2048;

    explicit xdp_buffers(unsigned count);

    [[nodiscard]] const buffer_pool& pool() const { return pool_; }

    // Before frames are offered to the driver, and for those that it has received or did not take.
    void lend(std::span<rte_mbuf*> frames) const { mark(frames, RTE_MBUF_PORT_INVALID); }
    void take_back(std::span<rte_mbuf*> frames) const { mark(frames, 0); }

    // Each thread that has called the driver must call this before `reclaim`.
    void empty_own_cache() const { rte_mempool_cache_flush(nullptr, pool_.get()); }
    // Frees what a closed driver has kept. Other threads may go on freeing the frames that they hold.
    void reclaim() const;

private:
    void mark(std::span<rte_mbuf*> frames, std::uint16_t port) const {
        for (rte_mbuf* frame : frames) {
            if (frame->pool == pool_.get()) {
                frame->port = port;
            }
        }
    }

    buffer_pool pool_;
};

}  // namespace mcrelay::dataplane
