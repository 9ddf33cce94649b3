#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <string>
#include <vector>

// The benchmarks' packets. This shares no code with the relay, so that it can judge what comes back.
namespace mcrelay::bench {

enum class traffic_kind : std::uint8_t { keyed, udp, keyed_ipv6, splice };

traffic_kind parse_kind(const std::string& name);

// One direction of a session. A session's two stand together in a file, the caller's first.
struct direction {
    std::uint32_t sender = 0;
    std::uint32_t receiver = 0;
    // The GRE key, or the source and destination ports, before and after the relay.
    std::uint32_t sent_selector = 0;
    std::uint32_t received_selector = 0;
};

// Parties are in 198.18.0.0/15, or have those 32 bits at the end of 2001:db8:1::/96.
constexpr std::uint32_t party_number(std::uint32_t session, bool callee) {
    return 0xc6120001U + (callee ? 0x10000U : 0) + session % 60'000;
}
std::string party_address(std::uint32_t number, traffic_kind kind);

std::vector<direction> read_directions(const std::string& path, std::size_t sessions);
void shuffle(std::vector<direction>& directions);

// At the end of the inner packet's first 28 bytes.
struct stamp {
    std::uint32_t position = 0;
    std::uint32_t sent_at = 0;
};

// Frames of one kind and size. Bytes past the stamp must already be zero in the buffer.
class frame_shape {
public:
    static constexpr std::uint16_t smallest_payload = 28;
    static constexpr std::uint8_t tcp_syn = 0x02, tcp_ack = 0x10;

    frame_shape(traffic_kind kind, std::uint16_t payload_size, std::uint8_t tcp_flags = tcp_ack);

    [[nodiscard]] std::uint16_t size() const { return size_; }
    [[nodiscard]] std::uint16_t overhead() const { return payload_; }

    void write(std::uint8_t* frame, const direction& way, stamp mark, std::uint32_t sequence) const {
        std::memcpy(frame, bytes_.data(), bytes_.size());
        const std::uint32_t sender = __builtin_bswap32(way.sender);
        const std::uint32_t selector = __builtin_bswap32(way.sent_selector);
        put(frame + source_, sender);
        put(frame + selector_, selector);
        if (kind_ != traffic_kind::keyed_ipv6) {
            put(frame + 24, finish(network_sum_ + sender));
        }
        std::uint64_t sum = transport_sum_ + sender + selector;
        if (size_ > payload_) {
            put(frame + payload_ + 20, mark);
            sum += std::uint64_t{mark.position} + mark.sent_at;
        }
        if (kind_ == traffic_kind::udp) {
            put(frame + transport_ + 6, finish(sum) == 0 ? std::uint16_t{0xffff} : finish(sum));
        } else if (kind_ == traffic_kind::splice) {
            put(frame + transport_ + 4, __builtin_bswap32(sequence));
            put(frame + transport_ + 16, finish(sum + __builtin_bswap32(sequence)));
        }
    }

    [[nodiscard]] stamp stamp_of(const std::uint8_t* frame) const {
        return get<stamp>(frame + payload_ + 20);
    }

    // The MAC, addresses, key or ports, lengths and checksums of a relayed frame.
    [[nodiscard]] bool is_relayed(const std::uint8_t* frame, std::size_t size, const direction& way) const;
    // The same frame with only its MACs swapped.
    [[nodiscard]] bool is_reflected(const std::uint8_t* frame, const direction& way) const;

private:
    template <typename Value>
    static void put(std::uint8_t* to, Value value) {
        std::memcpy(to, &value, sizeof(value));
    }

    template <typename Value>
    static Value get(const std::uint8_t* from) {
        Value value;
        std::memcpy(&value, from, sizeof(value));
        return value;
    }

    static std::uint16_t finish(std::uint64_t sum) {
        return static_cast<std::uint16_t>(0xfffe - (sum + 0xfffe) % 0xffff);
    }
    static std::uint64_t sum_of(const std::uint8_t* bytes, std::size_t size);

    traffic_kind kind_;
    // Offsets: the last four bytes of the source address, and so on.
    std::uint16_t source_;
    std::uint16_t transport_;
    std::uint16_t selector_;
    std::uint16_t payload_;
    std::uint16_t size_;
    std::uint64_t network_sum_ = 0;
    std::uint64_t transport_sum_ = 0;
    std::array<std::uint8_t, 96> bytes_{};
};

}  // namespace mcrelay::bench
