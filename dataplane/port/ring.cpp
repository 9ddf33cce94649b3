#include "dataplane/port/ring.hpp"

#include <rte_malloc.h>
#include <rte_ring.h>

#include "common/error.hpp"

namespace mcrelay::dataplane {

void ring_deleter::operator()(rte_ring* handle) const {
    rte_free(handle);
}

// rte_ring_create would want a unique name and one of a fixed number of memory zones.
std::unique_ptr<rte_ring, ring_deleter> make_ring(unsigned item_size, unsigned capacity) {
    const auto bytes = rte_ring_get_memsize_elem(item_size, rte_align32pow2(capacity + 1));
    std::unique_ptr<rte_ring, ring_deleter> handle(
        static_cast<rte_ring*>(rte_zmalloc("ring", static_cast<std::size_t>(bytes), RTE_CACHE_LINE_SIZE)));
    if (!handle || rte_ring_init(handle.get(), "ring", capacity, RING_F_EXACT_SZ | RING_F_SC_DEQ) != 0) {
        fail(error_kind::system, "no memory for a queue; reserve more huge pages");
    }
    return handle;
}

}  // namespace mcrelay::dataplane
