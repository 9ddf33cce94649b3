#include "dataplane/port/nic.hpp"

#include <algorithm>
#include <thread>

#include "common/devices.hpp"
#include "common/error.hpp"
#include "common/log.hpp"
#include "common/units.hpp"

namespace mcrelay::dataplane {
namespace {

constexpr unsigned handover_capacity = 1024;
static_assert(nic::buffers_per_queue == 2 * open_device::descriptors + handover_capacity);

}  // namespace

std::uint16_t nic::frame_size_for(const std::string& device, std::uint16_t mtu) {
    // af_packet has the kernel reassemble IPv4 fragments, so its frames outgrow the MTU.
    if (kind_of_device(device) == device_kind::linux_interface) {
        return largest_frame;
    }
    // NICs count their buffers in whole kilobytes.
    return std::max<std::uint16_t>(RTE_MBUF_DEFAULT_DATAROOM, RTE_ALIGN_CEIL(mtu + 64, 1024));
}

nic::nic(const nic_settings& settings, const buffer_pool& shared, unsigned own_buffers)
    : buffers_(settings.is_af_xdp ? own_buffers_.emplace(own_buffers).pool() : shared), settings_(settings) {
    const auto& first = device_.emplace(settings_, buffers_);
    if (first.queues() < settings.queues) {
        log::warning("{} has {} queues, so only that many of {} workers receive from it", device(),
                     first.queues(), settings.queues);
    }
    id_ = first.id();
    driver_ = first.driver();
    offloads_ = first.offloads();
    settings_.mac = first.mac();
    settings_.queues = first.queues();
    for (std::size_t queue = 0; queue < first.queues(); ++queue) {
        handovers_.emplace_back(handover_capacity);
    }
}

bool nic::is_link_up() const {
    return !is_withdrawn_ && device_->is_link_up();
}

rte_eth_stats nic::counters() const {
    rte_eth_stats counters{};
    if (!is_withdrawn_) {
        rte_eth_stats_get(id_, &counters);
    }
    for (const auto count :
         {&rte_eth_stats::ipackets, &rte_eth_stats::ibytes, &rte_eth_stats::opackets, &rte_eth_stats::obytes,
          &rte_eth_stats::imissed, &rte_eth_stats::ierrors, &rte_eth_stats::oerrors}) {
        counters.*count += earlier_counters_.*count;
    }
    return counters;
}

unsigned nic::free_own_buffers() const {
    return own_buffers_ ? rte_mempool_avail_count(buffers_.get()) : 0;
}

void nic::set_queues(queue_state state) {
    for (auto& queue : std::span(queue_states_).first(queues())) {
        queue = state;
    }
}

void nic::withdraw() {
    earlier_counters_ = counters();
    is_withdrawn_ = true;
    set_queues(queue_state::closing);
    if (own_buffers_) {
        own_buffers_->empty_own_cache();
    }
}

void nic::let_go(std::uint16_t queue) const {
    if (queue_states_[queue] == queue_state::closing) {
        if (own_buffers_) {
            own_buffers_->empty_own_cache();
        }
        queue_states_[queue] = queue_state::closed;
    }
}

void nic::reopen() {
    for (const auto& queue : queue_states_) {
        while (queue == queue_state::closing) {
            std::this_thread::sleep_for(milliseconds(1));
        }
    }
    device_.reset();
    if (own_buffers_) {
        own_buffers_->reclaim();
    }
    const auto& next = device_.emplace(settings_, buffers_);
    // The workers and the rules rely on both.
    if (next.queues() < queues() || next.offloads().ipv4 < offloads_.ipv4 ||
        next.offloads().udp < offloads_.udp) {
        device_.reset();
        fail(error_kind::wrong_state, "{} is back with fewer queues or offloads; restart the dataplane",
             device());
    }
    id_ = next.id();
    set_queues(queue_state::open);
    is_withdrawn_ = false;
}

}  // namespace mcrelay::dataplane
