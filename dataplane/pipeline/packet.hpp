#pragma once

#include <array>
#include <cstdint>

#include <rte_mbuf.h>

#include "common/drop_reason.hpp"
#include "common/flow_key.hpp"
#include "dataplane/pipeline/rule.hpp"
#include "dataplane/port/buffer_pool.hpp"
#include "dataplane/port/topology.hpp"

namespace mcrelay::dataplane {

enum class fate : std::uint8_t {
    proceed,
    to_host,
    drop,
    // Try again shortly, and drop it for the verdict's reason if that takes too long.
    wait,
    // A chain of buffers, or an IP fragment.
    gather,
    reassemble,
    // A stage has kept the buffer.
    kept,
};

struct verdict {
    fate next = fate::proceed;
    drop_reason reason{};

    [[nodiscard]] bool proceeds() const { return next == fate::proceed; }
    [[nodiscard]] bool is_in_pieces() const { return next == fate::gather || next == fate::reassemble; }
};

constexpr verdict proceed{};
constexpr verdict to_host{fate::to_host};

constexpr verdict drop(drop_reason reason) {
    return {fate::drop, reason};
}

// How a buffer came to the pipeline. The stages can start over from this alone.
struct arrival {
    rte_mbuf* buffer = nullptr;
    // When waiting must end, once it has begun.
    instant patience{};
    port_index port = 0;
    entrance via = entrance::wire;
    // The received frames that it stands for: more than one after reassembly.
    std::uint8_t frames = 1;
    std::uint8_t passes = 0;
    // From the wire, and kept from pass to pass.
    std::uint8_t vlan_priority = 0;
};

struct packet : arrival {
    verdict result;

    // From parse_headers.
    interface_index interface = 0;
    std::uint8_t traffic_class = 0;
    std::uint8_t protocol = 0;
    bool is_ipv6 = false;
    bool dont_fragment = false;
    std::uint8_t* network = nullptr;
    // The GRE, UDP, TCP or ICMP header.
    std::uint8_t* transport_header = nullptr;
    // Before any Ethernet padding.
    std::uint8_t* end = nullptr;
    flow_key key;
    std::uint32_t flow_label = 0;
    std::uint16_t source_port = 0;
    // What volume limits count.
    std::uint16_t volume = 0;

    // From find_rules, check_paths and meter.
    const rule* match = nullptr;
    std::uint32_t hash = 0;
    link_destination destination;
    std::uint16_t destination_port = 0;

    [[nodiscard]] std::size_t transport_size() const {
        return static_cast<std::size_t>(end - transport_header);
    }
    [[nodiscard]] std::size_t network_size() const { return static_cast<std::size_t>(end - network); }
};

constexpr std::size_t burst_size = 128;

class burst {
public:
    void add(const arrival& newcomer) { static_cast<arrival&>(packets_[size_++]) = newcomer; }
    void clear() { size_ = 0; }

    [[nodiscard]] bool empty() const { return size_ == 0; }
    [[nodiscard]] std::size_t size() const { return size_; }
    packet* begin() { return packets_.data(); }
    packet* end() { return packets_.data() + size_; }

private:
    std::array<packet, burst_size> packets_;
    std::size_t size_ = 0;
};

// A stage is a function from one packet to a verdict. This owns the loop.
template <typename Stage>
void for_each_proceeding(burst& packets, Stage stage) {
    for (auto& current : packets) {
        if (current.result.proceeds()) [[likely]] {
            if (const verdict result = stage(current); !result.proceeds()) [[unlikely]] {
                current.result = result;
            }
        }
    }
}

}  // namespace mcrelay::dataplane
