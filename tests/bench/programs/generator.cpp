// Sends the sessions' packets in random order, checks each one that comes back, and prints JSON.
#include <algorithm>
#include <span>
#include <utility>

#include <rte_cycles.h>

#include "tests/bench/programs/generator_port.hpp"
#include "tests/bench/programs/options.hpp"
#include "tests/bench/programs/traffic.hpp"

namespace mcrelay::bench {
namespace {

constexpr std::size_t batch = 32;
// Fewer than a ring holds, so that nothing is lost unless the peer drops it.
constexpr std::uint64_t window = 768;

std::vector<frame_shape> shapes_for(traffic_kind kind, const std::string& sizes) {
    const frame_shape small(kind, frame_shape::smallest_payload);
    const auto of_ip_size = [&](int size) {
        return frame_shape(kind, static_cast<std::uint16_t>(size + 14 - small.overhead()));
    };
    if (sizes == "imix") {
        const auto medium = of_ip_size(576);
        return {small, medium, small, small,  medium, small, of_ip_size(1500),
                small, medium, small, medium, small};
    }
    return {sizes == "small" ? small : of_ip_size(std::stoi(sizes))};
}

class generator {
public:
    explicit generator(const options& given)
        : port_(given.text("device"), given.count("core")),
          kind_(parse_kind(given.text("kind"))),
          shapes_(shapes_for(kind_, given.text("sizes"))),
          directions_(read_directions(given.text("file"), given.count("sessions"))),
          reflected_(given.count("reflected") != 0),
          round_(given.count("round")) {}

    void run(const options& given) {
        if (kind_ == traffic_kind::splice && round_ == 0) {
            shake_hands();
        }
        shuffle(directions_);
        // Every session is seen once before the clock starts, which fills a peer's flow cache.
        saturate(given.number("warm_up"), true);
        drain();
        counts_ = {};

        const double rate = given.number("rate");
        const auto began = rte_rdtsc();
        rate > 0 ? pace(given.number("seconds"), rate) : saturate(given.number("seconds"), false);
        const auto seconds = static_cast<double>(rte_rdtsc() - began) / hertz_;
        const auto timed = counts_;
        if (kind_ == traffic_kind::splice) {
            // The next run goes on from a whole round, where every sequence number is known.
            saturate(0, true);
        }
        drain();
        fmt::print(
            R"({{"packets_per_second": {:.0f}, "bits_per_second": {:.0f}, "sent": {}, "lost": {}, "wrong": {}, )"
            R"("round": {}, "median_us": {:.1f}, "tail_us": {:.1f}}})"
            "\n",
            static_cast<double>(timed.good) / seconds, static_cast<double>(timed.bytes) * 8 / seconds,
            counts_.offered, counts_.offered - std::min(counts_.offered, counts_.good), counts_.wrong, round_,
            delay_at(0.5), delay_at(0.999));
    }

private:
    struct counts {
        std::uint64_t offered = 0;
        std::uint64_t good = 0;
        std::uint64_t bytes = 0;
        std::uint64_t wrong = 0;
    };

    [[nodiscard]] std::uint64_t ticks(double seconds) const {
        return static_cast<std::uint64_t>(seconds * hertz_);
    }

    // Returns how many the port took.
    template <typename Write>
    std::size_t transmit(std::size_t count, Write write) {
        std::array<rte_mbuf*, batch> frames;
        if (rte_pktmbuf_alloc_bulk(port_.send_buffers, frames.data(), static_cast<unsigned>(count)) != 0) {
            return 0;
        }
        for (std::size_t i = 0; i < count; ++i) {
            frames[i]->pkt_len = frames[i]->data_len = write(rte_pktmbuf_mtod(frames[i], std::uint8_t*), i);
        }
        const std::size_t sent = rte_eth_tx_burst(0, 0, frames.data(), static_cast<std::uint16_t>(count));
        rte_pktmbuf_free_bulk(frames.data() + sent, static_cast<unsigned>(count - sent));
        in_flight_ += sent;
        return sent;
    }

    std::size_t send(std::size_t most, std::uint64_t now) {
        const auto sequence = 1 + round_ * (shapes_[0].size() - shapes_[0].overhead());
        const auto sent =
            transmit(std::min(most, directions_.size() - position_), [&](std::uint8_t* frame, std::size_t i) {
                const auto& shape = shapes_[next_shape_];
                next_shape_ = next_shape_ + 1 == shapes_.size() ? 0 : next_shape_ + 1;
                shape.write(frame, directions_[position_ + i],
                            {static_cast<std::uint32_t>(position_ + i), static_cast<std::uint32_t>(now)},
                            sequence);
                return shape.size();
            });
        position_ += sent;
        if (position_ == directions_.size()) {
            position_ = 0;
            ++round_;
        }
        return sent;
    }

    // What has not come back after a long silence is taken as lost.
    void receive(std::uint64_t now, bool judge = true) {
        std::array<rte_mbuf*, 2 * batch> room;
        const auto frames = std::span(room).first(rte_eth_rx_burst(0, 0, room.data(), room.size()));
        for (const rte_mbuf* frame : frames) {
            rte_prefetch0(rte_pktmbuf_mtod(frame, void*));
            rte_prefetch0(rte_pktmbuf_mtod_offset(frame, void*, 64));
        }
        for (const rte_mbuf* frame : frames) {
            const auto* bytes = rte_pktmbuf_mtod(frame, const std::uint8_t*);
            // The peers' kernels announce themselves by multicast.
            if ((bytes[0] & 1U) == 0) {
                in_flight_ -= in_flight_ > 0 ? 1 : 0;
                judge ? check(bytes, frame->data_len) : void();
            }
        }
        rte_pktmbuf_free_bulk(frames.data(), static_cast<unsigned>(frames.size()));
        if (!frames.empty() || in_flight_ == 0 || now - last_heard_ > patience_) {
            in_flight_ = frames.empty() ? 0 : in_flight_;
            last_heard_ = now;
        }
    }

    void check(const std::uint8_t* frame, std::size_t size) {
        const auto& shape = shapes_[0];
        const auto [position, sent_at] = shape.stamp_of(frame);
        const bool is_right = size >= shape.size() && position < directions_.size() &&
                              (reflected_ ? shape.is_reflected(frame, directions_[position])
                                          : shape.is_relayed(frame, size, directions_[position]));
        ++(is_right ? counts_.good : counts_.wrong);
        counts_.bytes += is_right ? size : 0;
        if (records_delays_ && counts_.good % 16 == 0) {
            delays_.push_back(static_cast<std::uint32_t>(rte_rdtsc()) - sent_at);
        }
    }

    void saturate(double seconds, bool to_end_of_round) {
        const auto end = rte_rdtsc() + ticks(seconds);
        const auto first_round = round_;
        for (auto now = rte_rdtsc();
             now < end || (to_end_of_round && (round_ == first_round || position_ != 0)); now = rte_rdtsc()) {
            if (in_flight_ + batch <= window) {
                counts_.offered += send(batch, now);
            }
            receive(now);
            if (now > end + ticks(120)) {
                throw std::runtime_error("the peer does not take packets");
            }
        }
    }

    // A packet that is due and finds the ring full is lost, as on a wire. Time for which this program
    // was not running is skipped, since a burst to catch up would not be the stated rate.
    void pace(double seconds, double rate) {
        records_delays_ = true;
        delays_.reserve(static_cast<std::size_t>(seconds * rate / 16) + 1);
        const auto end = rte_rdtsc() + ticks(seconds);
        double due = 0;
        for (auto before = rte_rdtsc(), now = before; now < end; before = std::exchange(now, rte_rdtsc())) {
            due = std::min(due + static_cast<double>(now - before) * rate / hertz_, 4.0 * batch);
            if (const auto count =
                    std::min({static_cast<std::size_t>(due), batch, directions_.size() - position_});
                count > 0) {
                send(count, now);
                counts_.offered += count;
                due -= static_cast<double>(count);
            }
            receive(now);
        }
    }

    void drain(bool judge = true) {
        while (in_flight_ > 0) {
            receive(rte_rdtsc(), judge);
        }
    }

    void shake_hands() {
        const std::array<std::pair<std::uint8_t, std::size_t>, 3> steps{
            {{frame_shape::tcp_syn, 0},
             {frame_shape::tcp_syn | frame_shape::tcp_ack, 1},
             {frame_shape::tcp_ack, 0}}};
        for (const auto& [flags, sender] : steps) {
            const frame_shape shape(kind_, 0, flags);
            for (std::size_t done = 0, sessions = directions_.size() / 2; done < sessions; drain(false)) {
                done += transmit(std::min(batch, sessions - done), [&](std::uint8_t* frame, std::size_t i) {
                    shape.write(frame, directions_[2 * (done + i) + sender], {},
                                flags == frame_shape::tcp_ack ? 1 : 0);
                    return shape.size();
                });
            }
        }
    }

    double delay_at(double share) {
        if (delays_.empty()) {
            return 0;
        }
        const auto place =
            delays_.begin() + static_cast<std::ptrdiff_t>(share * static_cast<double>(delays_.size()));
        std::ranges::nth_element(delays_, place);
        return *place * 1e6 / hertz_;
    }

    generator_port port_;
    double hertz_ = static_cast<double>(rte_get_tsc_hz());
    std::uint64_t patience_ = ticks(1);
    traffic_kind kind_;
    std::vector<frame_shape> shapes_;
    std::vector<direction> directions_;
    bool reflected_;
    std::uint32_t round_;
    std::size_t position_ = 0;
    std::size_t next_shape_ = 0;
    std::uint64_t in_flight_ = 0;
    std::uint64_t last_heard_ = rte_rdtsc();
    counts counts_;
    bool records_delays_ = false;
    std::vector<std::uint32_t> delays_;
};

}  // namespace
}  // namespace mcrelay::bench

int main(int argc, char** argv) {
    using namespace mcrelay::bench;
    return run_program(argc, argv, [](const options& given) { generator(given).run(given); });
}
