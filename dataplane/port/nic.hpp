#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include <rte_ethdev.h>

#include "common/address.hpp"
#include "dataplane/port/borrowed_link.hpp"
#include "dataplane/port/buffer_pool.hpp"
#include "dataplane/port/ring.hpp"
#include "dataplane/port/topology.hpp"

namespace mcrelay::dataplane {

struct nic_settings {
    std::string device;
    std::optional<mac_address> mac;
    std::uint16_t mtu = 0;
    std::size_t workers = 0;
};

// A started ethdev port. Worker N owns queue pair N, as far as the port has queues.
class nic {
public:
    // The buffers that one queue pair can hold, and the largest frame that the device may deliver.
    static constexpr unsigned buffers_per_queue = 3072;
    static std::uint16_t frame_size_for(const std::string& device, std::uint16_t mtu);

    nic(const netlink& kernel, const nic_settings& settings, const buffer_pool& buffers);
    nic(const nic&) = delete;
    nic& operator=(const nic&) = delete;
    ~nic();

    [[nodiscard]] std::size_t queues() const { return handovers_.size(); }

    std::span<rte_mbuf*> receive(std::uint16_t queue, std::span<rte_mbuf*> room) const {
        return room.first(rte_eth_rx_burst(id_, queue, room.data(), static_cast<std::uint16_t>(room.size())));
    }

    // Returns how many of the first frames it took.
    std::size_t transmit(std::uint16_t queue, std::span<rte_mbuf*> frames) const {
        return rte_eth_tx_burst(id_, queue, frames.data(), static_cast<std::uint16_t>(frames.size()));
    }

    // Threads without a queue of their own leave frames here for a queue's owner to send.
    ring<rte_mbuf*>& handover(std::size_t queue) { return handovers_[queue]; }

    [[nodiscard]] const std::string& device() const { return device_; }
    [[nodiscard]] const std::string& driver() const { return driver_; }
    [[nodiscard]] const mac_address& mac() const { return mac_; }
    [[nodiscard]] checksum_offloads offloads() const { return offloads_; }
    [[nodiscard]] bool is_link_up() const;
    [[nodiscard]] rte_eth_stats counters() const;

private:
    void configure(const nic_settings& settings, const buffer_pool& buffers);
    void take_mac(const std::optional<mac_address>& wanted);

    std::string device_;
    std::string driver_;
    std::optional<borrowed_link> borrowed_;
    std::uint16_t id_ = 0;
    mac_address mac_;
    checksum_offloads offloads_;
    std::vector<ring<rte_mbuf*>> handovers_;
};

}  // namespace mcrelay::dataplane
