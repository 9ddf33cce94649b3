#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include <rte_ethdev.h>

#include "common/address.hpp"
#include "dataplane/port/buffer_pool.hpp"
#include "dataplane/port/open_device.hpp"
#include "dataplane/port/ring.hpp"
#include "dataplane/port/topology.hpp"
#include "dataplane/port/xdp_buffers.hpp"

namespace mcrelay::dataplane {

// A port as the workers know it. Worker N owns queue pair N, as far as the port has queues.
// The port outlives its device, which may be reset or removed and opened again, and it keeps its MAC, queues
// and counters meanwhile. While it is closed it receives nothing and takes no frame.
class nic {
public:
    // The buffers that one queue pair can hold, and the largest frame that the device may deliver.
    static constexpr unsigned buffers_per_queue = 3072;
    static std::uint16_t frame_size_for(const std::string& device, std::uint16_t mtu);

    // An AF_XDP port receives into `own_buffers` buffers of its own, and any other into `shared`.
    nic(const nic_settings& settings, const buffer_pool& shared, unsigned own_buffers);
    nic(const nic&) = delete;
    nic& operator=(const nic&) = delete;

    [[nodiscard]] std::size_t queues() const { return handovers_.size(); }

    std::span<rte_mbuf*> receive(std::uint16_t queue, std::span<rte_mbuf*> room) const {
        if (!is_open(queue)) [[unlikely]] {
            let_go(queue);
            return {};
        }
        const auto frames =
            room.first(rte_eth_rx_burst(id_, queue, room.data(), static_cast<std::uint16_t>(room.size())));
        if (own_buffers_) {
            own_buffers_->take_back(frames);
        }
        return frames;
    }

    // Returns how many of the first frames it took.
    std::size_t transmit(std::uint16_t queue, std::span<rte_mbuf*> frames) const {
        if (!is_open(queue)) [[unlikely]] {
            return 0;
        }
        if (own_buffers_) {
            own_buffers_->lend(frames);
        }
        const auto sent =
            rte_eth_tx_burst(id_, queue, frames.data(), static_cast<std::uint16_t>(frames.size()));
        if (own_buffers_) {
            own_buffers_->take_back(frames.subspan(sent));
        }
        return sent;
    }

    // Threads without a queue of their own leave frames here for a queue's owner to send.
    ring<rte_mbuf*>& handover(std::size_t queue) { return handovers_[queue]; }

    // The rest is for the control thread.
    [[nodiscard]] const std::string& device() const { return settings_.device; }
    [[nodiscard]] const std::string& driver() const { return driver_; }
    [[nodiscard]] const mac_address& mac() const { return *settings_.mac; }
    [[nodiscard]] checksum_offloads offloads() const { return offloads_; }
    [[nodiscard]] bool is_link_up() const;
    [[nodiscard]] rte_eth_stats counters() const;
    [[nodiscard]] unsigned free_own_buffers() const;

    // Null from `withdraw` until `reopen` has succeeded.
    [[nodiscard]] open_device* opened() { return is_withdrawn_ ? nullptr : &*device_; }
    // Why the device cannot be opened, if a look at the kernel shows that.
    [[nodiscard]] std::string absence() const { return settings_.absence(); }
    // Tells the workers to leave the device alone.
    void withdraw();
    // Waits until they do, closes the device and opens it again. A driver can take seconds over that, so
    // another thread may call this, but for only one port at a time. After an error it may be called again.
    void reopen();

private:
    enum class queue_state : std::uint8_t { open, closing, closed };

    [[nodiscard]] bool is_open(std::uint16_t queue) const {
        return queue_states_[queue].load(std::memory_order_acquire) == queue_state::open;
    }
    void let_go(std::uint16_t queue) const;
    void set_queues(queue_state state);

    mutable std::array<std::atomic<queue_state>, most_workers> queue_states_{};
    std::uint16_t id_ = 0;
    std::optional<xdp_buffers> own_buffers_;
    std::vector<ring<rte_mbuf*>> handovers_;
    const buffer_pool& buffers_;
    nic_settings settings_;
    std::string driver_;
    checksum_offloads offloads_;
    std::optional<open_device> device_;
    std::atomic<bool> is_withdrawn_{false};
    // Of the devices that have been closed.
    rte_eth_stats earlier_counters_{};
};

}  // namespace mcrelay::dataplane
