#pragma once

#include <cstdint>
#include <optional>
#include <span>

#include "common/units.hpp"
#include "dataplane/port/network.hpp"

namespace mcrelay::dataplane {

// Tells switches and neighbours that the interfaces' addresses are here, with gratuitous ARP and
// unsolicited neighbour advertisements. The kernel would do so only when a link or its MAC changes.
//
// A node that has been replaced and does not know it yet takes the MAC or the addresses back with every frame
// that it sends. Each announcement therefore ends with its node's term, and the later node insists.
class announcer {
public:
    explicit announcer(network& interfaces) : network_(interfaces) {}

    void start(instant now, std::uint64_t term);
    // Begins again with short pauses, unless it is stopped.
    void hurry(instant now);
    // For the term in an announcement that was received, or 0.
    void hear(std::uint64_t term, instant now);
    // Call it before the workers fall silent.
    void stop(instant now);
    void poll(instant now);

private:
    // True if this thread has not run for so long that the node may have been replaced.
    bool note_freeze(instant now);
    void announce_all();
    void announce(const interface& way, const ip_address& address);

    network& network_;
    instant next_ = instant::max();
    milliseconds pause_{};
    instant polled_at_ = monotonic_clock::now();
    instant woke_at_;
    instant insists_until_;
    std::uint64_t term_ = 0;
};

// Empty unless the untagged frame is a relay's announcement of one of these addresses.
std::optional<std::uint64_t> term_announced_in(std::span<const std::uint8_t> frame,
                                               const local_addresses& locals);

}  // namespace mcrelay::dataplane
