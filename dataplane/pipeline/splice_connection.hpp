#pragma once

#include <atomic>
#include <cstdint>
#include <optional>
#include <utility>

#include "common/drop_reason.hpp"
#include "common/limits.hpp"
#include "dataplane/limits/header_allowance.hpp"
#include "dataplane/limits/rate_policer.hpp"
#include "dataplane/limits/tcp_ledger.hpp"
#include "dataplane/pipeline/headers.hpp"

namespace mcrelay::dataplane {

struct tcp_segment {
    std::uint32_t sequence = 0;
    std::uint16_t source_port = 0;
    std::uint16_t size = 0;
    std::uint8_t flags = 0;

    [[nodiscard]] std::uint32_t first_byte() const;
};

// Follows the one TCP connection of a splice, just far enough to charge each byte once and to reset it.
class alignas(64) splice_connection {
public:
    enum class challenge : std::uint8_t { refused, needs_probe, won };

    // From the control thread, at any time.
    void configure(side connecting, std::uint16_t largest_segment) {
        connecting_ = connecting;
        largest_segment_ = largest_segment;
    }
    void note_exchange(std::uint16_t exchange) {
        if (std::exchange(exchange_, exchange) != exchange) {
            may_be_lost_ = true;
        }
    }

    // Both only while no worker can reach it. The first is for a worker that died, and the second for a
    // connection that may have been opened through another relay, with its ports if they are known.
    void disown_all();
    void expect_midstream(per_side<std::uint16_t> ports);

    void prefetch(side from) const { __builtin_prefetch(&directions_[from], 1); }

    // One worker at a time may call the functions from here to `note_payload` for a direction. RSS sees to
    // that on a NIC. Where it does not, the loser drops its segment instead of waiting.
    [[nodiscard]] bool try_own(side from) {
        return !directions_[from].owned.exchange(true, std::memory_order_acquire);
    }
    void disown(side from) { directions_[from].owned.store(false, std::memory_order_release); }

    // For an ordinary segment of an established connection, its destination port, and else 0. For those
    // `follow` and `note_passed` would do nothing, and only the direction's first cache line is touched.
    [[nodiscard]] std::uint16_t routine_port(side from, const tcp_segment& segment) const {
        const auto ports = directions_[from].routine_ports.load(std::memory_order_relaxed);
        const bool is_routine =
            (segment.flags & (tcp::syn | tcp::fin | tcp::rst)) == 0 && ports >> 16U == segment.source_port;
        return is_routine ? static_cast<std::uint16_t>(ports) : std::uint16_t{0};
    }

    // Whether the segment belongs to the connection, or may start a new one towards `listening_port`.
    [[nodiscard]] std::optional<drop_reason> follow(side from, const tcp_segment& segment,
                                                    std::uint16_t listening_port);
    [[nodiscard]] tcp_ledger& ledger(side from) { return directions_[from].ledger; }
    [[nodiscard]] tcp_pace& pace(side from) { return allowances_[from].pace; }
    void note_passed(side from, const tcp_segment& segment);

    // For a SYN that `follow` refused. A party that has lost its connection offers again and reconnects
    // (RFC 4975 section 5.4), so after an offer the old connection must answer a probe or give way.
    [[nodiscard]] challenge challenge_by(side from, instant now);

    // Whether a segment of the connection may carry that many bytes of header for nothing.
    [[nodiscard]] bool take_header_bytes(side from, std::uint32_t size, instant now) {
        auto& own = allowances_[from];
        // The answer to a probe has no payload, so it comes this way.
        if (own.probed.is_set()) [[unlikely]] {
            own.probed.reset();
            may_be_lost_ = false;
        }
        return own.headers.take(size, directions_[opposite(from)].payload_segments, now);
    }
    void note_payload(side from) {
        auto& count = directions_[from].payload_segments;
        count.store(count.load(std::memory_order_relaxed) + 1, std::memory_order_relaxed);
    }

    [[nodiscard]] std::uint16_t port_of(side party) const {
        return ports_[party].load(std::memory_order_relaxed);
    }
    [[nodiscard]] std::uint16_t largest_segment() const {
        return largest_segment_.load(std::memory_order_relaxed);
    }

    [[nodiscard]] bool needs_reset() const { return phase_ != phase::unused && phase_ != phase::over; }
    // What the other side expects next from this one. It is final once no worker can reach it.
    [[nodiscard]] std::uint32_t next_sequence(side from) const;

private:
    enum class phase : std::uint8_t { unused, syn_sent, syn_answered, established, over };

    struct alignas(64) direction {
        std::atomic<bool> owned{false};
        std::atomic<bool> finished{false};
        // Its next segment says where the stream has got to.
        std::atomic<bool> is_adrift{false};
        // Its source and destination ports, while it is established and has sent no FIN.
        std::atomic<std::uint32_t> routine_ports{0};
        std::uint32_t initial_sequence = 0;
        std::optional<std::uint32_t> fin_sequence;
        std::atomic<std::uint32_t> payload_segments{0};
        tcp_ledger ledger;
    };

    // What a direction's ordinary segments with payload do not touch, unless there is a rate limit.
    struct allowances {
        header_allowance headers;
        tcp_pace pace;
        short_stamp probed;
    };

    std::optional<drop_reason> follow_syn(side from, const tcp_segment& segment,
                                          std::uint16_t listening_port);
    std::optional<drop_reason> follow_syn_ack(side from, const tcp_segment& segment);
    void start_direction(side from, const tcp_segment& syn);
    void pick_up(side from, const tcp_segment& segment, std::uint16_t listening_port);

    std::atomic<phase> phase_{phase::unused};
    std::atomic<side> connecting_{caller};
    std::atomic<side> client_{caller};
    std::atomic<std::uint16_t> largest_segment_{0};
    per_side<std::atomic<std::uint16_t>> ports_{};
    // These three and payload_segments lie where older ledgers have padding, so zeros must suit them.
    std::atomic<bool> may_be_lost_{false};
    std::uint16_t exchange_ = 0;
    per_side<allowances> allowances_;
    per_side<direction> directions_;
};

}  // namespace mcrelay::dataplane
