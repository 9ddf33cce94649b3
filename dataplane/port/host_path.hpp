#pragma once

#include <atomic>
#include <cstdint>
#include <span>
#include <thread>

#include "common/file_descriptor.hpp"
#include "dataplane/port/network.hpp"
#include "dataplane/port/ring.hpp"

namespace mcrelay::dataplane {

struct host_frame {
    rte_mbuf* buffer = nullptr;
    std::uint32_t interface = 0;
};

// A thread that carries frames between the workers and the host interfaces, so that no worker makes a
// system call for them.
class host_path {
public:
    explicit host_path(network& interfaces);

    ring<host_frame>& inbox() { return inbox_; }
    // For a worker that has left frames and has nothing else to do. It is a system call only after a lull.
    void wake_if_dozing();
    [[nodiscard]] std::uint64_t frames_from_host() const {
        return from_host_.load(std::memory_order_relaxed);
    }
    // The term in the other node's latest announcement, or 0 if none has come since the last call.
    std::uint64_t take_announced_term() { return announced_term_.exchange(0, std::memory_order_relaxed); }

private:
    void note_announcement(std::span<const std::uint8_t> frame);
    void run(const std::stop_token& stop);
    std::size_t deliver_to_host();
    std::size_t collect_from_host(std::size_t index);

    network& network_;
    ring<host_frame> inbox_;
    std::atomic<std::uint64_t> from_host_{0};
    std::atomic<std::uint64_t> announced_term_{0};
    file_descriptor alarm_;
    std::atomic<bool> is_dozing_{false};
    std::jthread thread_;
};

}  // namespace mcrelay::dataplane
