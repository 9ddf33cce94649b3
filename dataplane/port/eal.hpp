#pragma once

#include <cstddef>

#include "common/config.hpp"

namespace mcrelay::dataplane {

// DPDK's runtime. Worker N runs on lcore N + 1, and the calling thread becomes lcore 0, on the cores
// that the workers leave.
class eal {
public:
    // Without huge pages DPDK cannot grow its memory, so it must know the size of the buffer pools.
    eal(const config& settings, std::size_t buffer_bytes);
    eal(const eal&) = delete;
    eal& operator=(const eal&) = delete;
    ~eal();
};

constexpr unsigned lcore_of_worker(std::size_t worker) {
    return static_cast<unsigned>(worker) + 1;
}

}  // namespace mcrelay::dataplane
