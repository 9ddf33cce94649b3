#pragma once

#include <array>
#include <cstdint>
#include <span>
#include <vector>

#include "dataplane/pipeline/capture_tap.hpp"
#include "dataplane/pipeline/counters.hpp"
#include "dataplane/pipeline/drop_sampler.hpp"
#include "dataplane/pipeline/host_admission.hpp"
#include "dataplane/pipeline/stages.hpp"
#include "dataplane/pipeline/urgent_frames.hpp"
#include "dataplane/pipeline/waiting_room.hpp"
#include "dataplane/port/host_path.hpp"
#include "dataplane/port/network.hpp"

namespace mcrelay::dataplane {

// The last stage: carries out each verdict and counts it, so every packet ends under exactly one name.
class dispatcher {
public:
    static constexpr std::uint8_t most_passes = 8;

    dispatcher(std::size_t worker, network& interfaces, host_path& host, const config& settings,
               stage_context& context, worker_counters& counters);

    // Returns the packets that it dropped, which can be read until `finish`.
    std::span<const dropped_packet> dispatch(burst& packets);
    // Frees those, and leaves in the burst the packets that go on to another pass through this relay.
    void finish(burst& packets);
    // Sends what waits for a full port, and what other threads have left for this worker's queues.
    // True if any frame moved.
    bool send_handed_over();

    // For an idle moment.
    void wake_host();

    waiting_room& waiting() { return waiting_; }

private:
    struct outlet {
        nic* port = nullptr;
        std::size_t count = 0;
        std::array<rte_mbuf*, burst_size> frames{};
        std::array<const packet*, burst_size> packets{};
        // Taken from the port's handover and not yet accepted by its queue.
        std::array<rte_mbuf*, burst_size> handed_room{};
        std::span<rte_mbuf*> handed;
        // Emergency first. While any wait, nothing else is offered to the port.
        std::array<urgent_frames, 2> urgent;

        [[nodiscard]] bool has_urgent() const { return !urgent[0].empty() || !urgent[1].empty(); }
    };

    void forward(const packet& current);
    void forward_in_fragments(const packet& current, outlet& way);
    void flush(outlet& way);
    std::size_t transmit(nic& port, std::span<rte_mbuf*> frames) const;
    // Returns how many of the first frames the port took.
    std::size_t offer(outlet& way, std::span<rte_mbuf*> frames);
    bool send_urgent(outlet& way);
    static bool keep_if_urgent(outlet& way, const packet& current, std::span<rte_mbuf* const> frames);
    void hand_to_host(const packet& current);
    void discard(const packet& current, drop_reason reason);
    void count_forwarded(std::span<const packet* const> packets);

    std::uint16_t queue_;
    network& network_;
    host_path& host_;
    stage_context& context_;
    worker_counters& counters_;
    std::vector<outlet> outlets_;
    waiting_room waiting_;
    std::array<const packet*, burst_size> staying_{};
    std::size_t staying_count_ = 0;
    std::array<dropped_packet, burst_size> dropped_{};
    std::size_t dropped_count_ = 0;
    drop_sampler sampler_;
    bool has_left_host_frames_ = false;
    host_admission host_admission_;
};

}  // namespace mcrelay::dataplane
