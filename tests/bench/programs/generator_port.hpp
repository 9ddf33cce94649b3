#pragma once

#include <cstdint>
#include <string>

#include <rte_ethdev.h>

namespace mcrelay::bench {

// The generator's one port, number 0, with DPDK started for it.
struct generator_port {
    generator_port(const std::string& device, unsigned core);
    generator_port(const generator_port&) = delete;
    generator_port& operator=(const generator_port&) = delete;
    ~generator_port();

    // Zeroed, and never used for receiving.
    rte_mempool* send_buffers = nullptr;
};

}  // namespace mcrelay::bench
