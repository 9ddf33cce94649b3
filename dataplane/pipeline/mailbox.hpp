#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <optional>
#include <variant>

#include "common/drop_reason.hpp"
#include "common/flow_key.hpp"
#include "dataplane/port/ring.hpp"

namespace mcrelay::dataplane {

// Notices name things by value, since a rule may be gone by the time that they are read.
struct limit_crossed {
    session_id session = 0;
};

struct neighbour_wanted {
    ip_address address;
    interface_index interface = 0;
};

struct latch_candidate {
    flow_key key;
    std::uint16_t source_port = 0;
};

// A SYN from this leg has met a connection that may be dead.
struct probe_wanted {
    flow_key key;
};

struct icmp_error {
    // The leg whose packet it quotes.
    flow_key key;
    // 0 unless it says "too big".
    std::uint32_t mtu = 0;
};

using notice = std::variant<limit_crossed, neighbour_wanted, latch_candidate, probe_wanted, icmp_error>;

struct drop_sample {
    flow_key key;
    std::uint16_t source_port = 0;
    drop_reason reason{};
    interface_index interface = 0;
    instant time{};

    [[nodiscard]] std::size_t hash() const { return flow_key_hash{}(key) + static_cast<std::size_t>(reason); }
};

// Which packets workers copy. It is one word, so that a worker never sees half of a change.
struct alignas(8) capture_order {
    // 0 is off. It differs from one capture to the next.
    std::uint32_t number = 0;
    bool only_dropped = false;
    bool has_session = false;
    std::optional<drop_reason> reason;
};
static_assert(std::atomic<capture_order>::is_always_lock_free);

enum class frame_fate : std::uint8_t { received, sent, dropped };

struct captured_frame {
    std::chrono::system_clock::time_point time;
    std::uint32_t capture = 0;
    std::uint32_t length = 0;
    std::uint16_t kept = 0;
    frame_fate fate = frame_fate::received;
    drop_reason reason{};
    std::uint8_t port = 0;
    std::array<std::uint8_t, 2048> bytes;
};

// Between the workers and the control thread.
struct mailbox {
    ring<notice> notices{8192};
    // Other notices are repeated by the next packet. For this one, every meter must be read.
    std::atomic<bool> lost_limit_notice{false};
    // Rises when waiting packets have a reason to try again.
    alignas(64) std::atomic<std::uint32_t> path_changes{0};
    std::atomic<capture_order> capture;
    // On a standby no frame passes a port, in either direction.
    std::atomic<bool> is_silent{false};
    // The control thread is adding to the meters, so even an only worker must lock them.
    std::atomic<bool> is_merging{false};
    // Set before the order that it belongs to.
    std::atomic<session_id> captured_session{0};
    // Apart from the notices, which a flood must not crowd out.
    ring<drop_sample> drop_samples{1023};
    ring<captured_frame> captured{1023};
    alignas(64) std::atomic<std::uint64_t> missed_frames{0};
};

}  // namespace mcrelay::dataplane
