#include "tests/bench/programs/generator_port.hpp"

#include <stdexcept>
#include <vector>

#include <rte_eal.h>

namespace mcrelay::bench {
namespace {

constexpr std::uint16_t descriptors = 1024;

void require(bool holds, const char* step) {
    if (!holds) {
        throw std::runtime_error(std::string("cannot ") + step);
    }
}

rte_mempool* make_pool(const char* name) {
    auto* pool = rte_pktmbuf_pool_create(name, 4095, 256, 0, RTE_MBUF_DEFAULT_BUF_SIZE, SOCKET_ID_ANY);
    require(pool != nullptr, "make a buffer pool");
    return pool;
}

}  // namespace

generator_port::generator_port(const std::string& device, unsigned core) {
    std::vector<std::string> arguments{"generator",
                                       "-l",
                                       std::to_string(core),
                                       "--in-memory",
                                       "--single-file-segments",
                                       "--no-pci",
                                       "--no-telemetry",
                                       "--log-level=4",
                                       "-m",
                                       "64",
                                       "--vdev",
                                       device};
    std::vector<char*> pointers;
    pointers.reserve(arguments.size());
    for (auto& argument : arguments) {
        pointers.push_back(argument.data());
    }
    require(rte_eal_init(static_cast<int>(pointers.size()), pointers.data()) >= 0, "start DPDK");
    send_buffers = make_pool("send");
    const rte_eth_conf plain{};
    require(rte_eth_dev_configure(0, 1, 1, &plain) == 0 &&
                rte_eth_rx_queue_setup(0, 0, descriptors, 0, nullptr, make_pool("receive")) == 0 &&
                rte_eth_tx_queue_setup(0, 0, descriptors, 0, nullptr) == 0 && rte_eth_dev_start(0) == 0,
            "start the port");
    rte_eth_promiscuous_enable(0);
}

generator_port::~generator_port() {
    rte_eth_dev_stop(0);
    rte_eth_dev_close(0);
    rte_eal_cleanup();
}

}  // namespace mcrelay::bench
