#include "dataplane/port/buffer_pool.hpp"

#include <rte_errno.h>

#include "common/error.hpp"
#include "common/units.hpp"

namespace mcrelay::dataplane {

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
}

}  // namespace mcrelay::dataplane
