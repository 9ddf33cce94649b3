#include "dataplane/port/buffer_pool.hpp"

#include <algorithm>

#include <rte_errno.h>
#include <rte_malloc.h>
#include <rte_mbuf_pool_ops.h>
#include <unistd.h>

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

unsigned cache_size_for(unsigned count) {
    return count >= 4096 ? 256 : 0;
}

std::size_t small_page_size() {
    return static_cast<std::size_t>(getpagesize());
}

// A pool's own header of each buffer takes a cache line, and is not padded further.
rte_mempool* create_empty_pool_of_pages(const std::string& name, unsigned count) {
    return rte_mempool_create_empty(
        name.c_str(), count, static_cast<unsigned>(small_page_size() - RTE_MEMPOOL_ALIGN),
        cache_size_for(count), sizeof(rte_pktmbuf_pool_private), SOCKET_ID_ANY, RTE_MEMPOOL_F_NO_SPREAD);
}

}  // namespace

std::size_t buffer_pool::whole_pages::bytes() const {
    return count * small_page_size();
}

std::size_t buffer_pool::shape::bytes() const {
    // The pool pads each buffer so that they spread over the memory channels.
    constexpr std::size_t padding = 512;
    return count * (sizeof(rte_mbuf) + RTE_PKTMBUF_HEADROOM + frame_size + padding);
}

buffer_pool::buffer_pool(const std::string& name, shape size)
    : handle_(rte_pktmbuf_pool_create(name.c_str(), size.count, cache_size_for(size.count), 0,
                                      size.frame_size + RTE_PKTMBUF_HEADROOM, SOCKET_ID_ANY),
              &rte_mempool_free) {
    check_made(handle_ != nullptr, size.bytes());
}

buffer_pool::buffer_pool(const std::string& name, whole_pages size)
    : memory_(rte_malloc(nullptr, size.bytes(), static_cast<unsigned>(small_page_size())), rte_free),
      handle_(create_empty_pool_of_pages(name, size.count), &rte_mempool_free) {
    std::size_t page_size = 0;
    check_made(memory_ && handle_ && rte_mempool_get_page_size(get(), &page_size) == 0 &&
                   rte_mempool_set_ops_byname(get(), rte_mbuf_best_mempool_ops(), nullptr) == 0,
               size.bytes());
    rte_pktmbuf_pool_init(get(), nullptr);
    const int made = rte_mempool_populate_virt(get(), static_cast<char*>(memory_.get()), size.bytes(),
                                               page_size, nullptr, nullptr);
    check_made(made == static_cast<int>(size.count), size.bytes());
    rte_mempool_obj_iter(get(), rte_pktmbuf_init, nullptr);
}

void buffer_pool::check_made(bool is_made, std::size_t bytes) const {
    if (!is_made) {
        fail(error_kind::system, "no room for {} of packet buffers: {}; reserve more huge pages",
             format_bytes(bytes), rte_strerror(rte_errno));
    }
    if constexpr (thread_sanitizer::is_on) {
        show_reuse_to_sanitizer(*rte_mempool_get_ops(handle_->ops_index));
    }
}

}  // namespace mcrelay::dataplane
