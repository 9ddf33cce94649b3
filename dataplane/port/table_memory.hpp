#pragma once

#include <cstddef>

namespace mcrelay::dataplane {

// Where the rules and meters live: DPDK's huge pages, or else a heap of transparent huge pages that
// takes memory only as it fills. Either way a look-up among a million sessions rarely misses the TLB.
class table_memory {
public:
    table_memory(bool huge_pages, std::size_t bytes);
    table_memory(const table_memory&) = delete;
    table_memory& operator=(const table_memory&) = delete;
    ~table_memory();

    // For DPDK functions that allocate by themselves.
    [[nodiscard]] int socket() const { return socket_; }
    // Not zeroed. Give it back with rte_free.
    [[nodiscard]] void* allocate(std::size_t bytes) const;

private:
    void* region_ = nullptr;
    std::size_t bytes_ = 0;
    int socket_ = -1;
};

}  // namespace mcrelay::dataplane
