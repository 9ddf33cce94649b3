#pragma once

#include <deque>

#include "common/config.hpp"
#include "dataplane/port/buffer_pool.hpp"
#include "dataplane/port/host_interface.hpp"
#include "dataplane/port/netlink.hpp"
#include "dataplane/port/nic.hpp"
#include "dataplane/port/topology.hpp"

namespace mcrelay::dataplane {

// The configured interfaces, brought up: a port for each device and a host interface for each name.
class network {
public:
    // The buffers that a worker may keep, besides those in queues.
    static constexpr unsigned buffers_per_worker = 3072;
    static constexpr unsigned urgent_per_queue = 2048;
    static constexpr unsigned host_queue_capacity = 2048;

    static std::size_t buffer_bytes(const config& settings);

    explicit network(const config& settings);

    [[nodiscard]] std::size_t free_buffers() const;

    netlink kernel;
    buffer_pool buffers;
    // For reassembled packets and others that arrive in pieces.
    buffer_pool large_buffers;
    std::deque<nic> ports;
    std::deque<host_interface> hosts;
    topology layout;

private:
    void add(const config& settings, const interface_config& wanted);
};

}  // namespace mcrelay::dataplane
