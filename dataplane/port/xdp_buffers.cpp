#include "dataplane/port/xdp_buffers.hpp"

#include <vector>

#include <fmt/core.h>

namespace mcrelay::dataplane {
namespace {

std::string next_pool_name() {
    static unsigned pools = 0;
    return fmt::format("AF_XDP {}", pools++);
}

}  // namespace

xdp_buffers::xdp_buffers(unsigned count) : pool_(next_pool_name(), buffer_pool::whole_pages{count}) {}

void xdp_buffers::reclaim() const {
    std::vector<void*> unused;
    unused.reserve(pool_.get()->size);
    for (void* buffer = nullptr; rte_mempool_generic_get(pool_.get(), &buffer, 1, nullptr) == 0;) {
        static_cast<rte_mbuf*>(unused.emplace_back(buffer))->port = 0;
    }
    const auto add_if_kept = [](rte_mempool* /*pool*/, void* list, void* buffer, unsigned /*index*/) {
        if (static_cast<rte_mbuf*>(buffer)->port == RTE_MBUF_PORT_INVALID) {
            static_cast<std::vector<void*>*>(list)->push_back(buffer);
        }
    };
    rte_mempool_obj_iter(pool_.get(), add_if_kept, &unused);
    rte_mempool_generic_put(pool_.get(), unused.data(), static_cast<unsigned>(unused.size()), nullptr);
}

}  // namespace mcrelay::dataplane
