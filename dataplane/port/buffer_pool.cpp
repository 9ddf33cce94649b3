#include "dataplane/port/buffer_pool.hpp"

#include <algorithm>

#include <rte_errno.h>

#include "common/error.hpp"
#include "common/units.hpp"
#include "dataplane/port/thread_sanitizer.hpp"

namespace mcrelay::dataplane {
namespace {

// A buffer passes from the thread that frees it to the one that takes it. Every pool has the same driver.
[[maybe_unused]] void show_reuse_to_sanitizer(rte_mempool_ops& driver) {
    static const rte_mempool_ops plain = driver;
    driver.enqueue = [](rte_mempool* pool, void* const* buffers, unsigned count) {
        std::for_each_n(buffers, count, thread_sanitizer::hand_over);
        return plain.enqueue(pool, buffers, count);
    };
    driver.dequeue = [](rte_mempool* pool, void** buffers, unsigned count) {
        const int failure = plain.dequeue(pool, buffers, count);
        std::for_each_n(buffers, failure == 0 ? count : 0, thread_sanitizer::take_over);
        return failure;
    };
}

}  // namespace

std::size_t buffer_pool::shape::bytes() const {
    // The pool pads each buffer so that they spread over the memory channels.
    constexpr std::size_t padding = 512;
    return count * (sizeof(rte_mbuf) + RTE_PKTMBUF_HEADROOM + frame_size + padding);
}

buffer_pool::buffer_pool(const std::string& name, shape size)
    : handle_(rte_pktmbuf_pool_create(name.c_str(), size.count, size.count >= 4096 ? 256 : 0, 0,
                                      size.frame_size + RTE_PKTMBUF_HEADROOM, SOCKET_ID_ANY),
              &rte_mempool_free) {
    if (!handle_) {
        fail(error_kind::system, "no room for {} of packet buffers: {}; reserve more huge pages",
             format_bytes(size.bytes()), rte_strerror(rte_errno));
    }
    if constexpr (thread_sanitizer::is_on) {
        show_reuse_to_sanitizer(*rte_mempool_get_ops(handle_->ops_index));
    }
}

}  // namespace mcrelay::dataplane
