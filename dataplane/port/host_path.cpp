#include "dataplane/port/host_path.hpp"

#include <algorithm>
#include <array>
#include <vector>

#include <poll.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "common/heartbeat.hpp"
#include "dataplane/port/announcer.hpp"
#include "dataplane/port/ethernet.hpp"

namespace mcrelay::dataplane {
namespace {

constexpr std::size_t batch_size = 64;

// A busy worker makes no system call to wake this thread, so it looks, and less often when it is quiet.
constexpr long shortest_pause_ns = 50'000;
constexpr long doze_ns = 200'000;
constexpr long longest_pause_ns = 4'000'000;

}  // namespace

host_path::host_path(network& interfaces)
    : network_(interfaces),
      inbox_(network::host_queue_capacity),
      alarm_(eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)),
      thread_([this](const std::stop_token& stop) { run(stop); }) {}

void host_path::wake_if_dozing() {
    if (is_dozing_.load(std::memory_order_relaxed) && is_dozing_.exchange(false)) {
        eventfd_write(alarm_.get(), 1);
    }
}

void host_path::run(const std::stop_token& stop) {
    pthread_setname_np(pthread_self(), "host");
    std::vector<pollfd> devices(network_.hosts.size(), {.fd = -1, .events = POLLIN});
    std::vector<unsigned> generations(network_.hosts.size());
    devices.push_back({.fd = alarm_.get(), .events = POLLIN});
    timespec pause{};
    heartbeat pulse("the host thread");
    while (!stop.stop_requested()) {
        pulse.beat();
        for (std::size_t index = 0; index < network_.hosts.size(); ++index) {
            const auto& host = network_.hosts[index];
            if (const auto made = host.generation(); std::exchange(generations[index], made) != made) {
                devices[index].fd = host.descriptor();
            }
        }
        is_dozing_ = pause.tv_nsec >= doze_ns;
        ppoll(devices.data(), devices.size(), &pause, nullptr);
        if (eventfd_t count = 0; devices.back().revents != 0) {
            eventfd_read(alarm_.get(), &count);
        }
        std::size_t frames = deliver_to_host();
        for (std::size_t index = 0; index < network_.hosts.size(); ++index) {
            if ((devices[index].revents & POLLERR) != 0) {
                // Someone deleted the interface, and it would report that until it is made again.
                devices[index].fd = -1;
            } else if (devices[index].revents != 0) {
                frames += collect_from_host(index);
            }
        }
        pause.tv_nsec = frames > 0 ? 0 : std::clamp(pause.tv_nsec * 2, shortest_pause_ns, longest_pause_ns);
    }
}

void host_path::note_announcement(std::span<const std::uint8_t> frame) {
    if (const auto term = term_announced_in(frame, network_.layout.locals)) {
        announced_term_.store(*term, std::memory_order_relaxed);
    }
}

std::size_t host_path::deliver_to_host() {
    std::array<host_frame, batch_size> room;
    const auto frames = inbox_.pop(room);
    for (const auto& [buffer, index] : frames) {
        std::uint8_t* frame = data_of(buffer);
        std::size_t size = buffer->data_len;
        if (read16(frame + mac_pair_size) == RTE_ETHER_TYPE_VLAN) {
            std::memmove(frame + vlan_tag_size, frame, mac_pair_size);
            frame += vlan_tag_size;
            size -= vlan_tag_size;
        }
        note_announcement({frame, size});
        // What the kernel refuses shows in the host interface's own counters.
        [[maybe_unused]] const auto written = write(network_.hosts[index].descriptor(), frame, size);
        rte_pktmbuf_free(buffer);
    }
    return frames.size();
}

std::size_t host_path::collect_from_host(std::size_t index) {
    const auto& out = network_.layout.interfaces[index];
    std::size_t frames = 0;
    for (; frames < batch_size; ++frames) {
        rte_mbuf* buffer = network_.buffers.take();
        // Without a buffer the frame is still taken, or this thread would be woken for it without end.
        std::uint8_t scrap = 0;
        const int device = network_.hosts[index].descriptor();
        const auto size = buffer == nullptr ? read(device, &scrap, 1)
                                            : read(device, data_of(buffer), rte_pktmbuf_tailroom(buffer));
        if (buffer == nullptr || size < static_cast<ssize_t>(ethernet_size)) {
            rte_pktmbuf_free(buffer);
            break;
        }
        set_size(buffer, static_cast<std::size_t>(size));
        if (out.vlan != 0) {
            rte_pktmbuf_prepend(buffer, vlan_tag_size);
            std::uint8_t* frame = data_of(buffer);
            std::memmove(frame, frame + vlan_tag_size, mac_pair_size);
            write_vlan_tag(frame, out.vlan, 0);
        }
        if (network_.ports[out.port].handover(0).push(buffer)) {
            from_host_.fetch_add(1, std::memory_order_relaxed);
        } else {
            rte_pktmbuf_free(buffer);
        }
    }
    return frames;
}

}  // namespace mcrelay::dataplane
