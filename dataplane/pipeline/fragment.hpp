#pragma once

#include <array>
#include <span>

#include "dataplane/pipeline/packet.hpp"

namespace mcrelay::dataplane {

// Enough for the largest frame over the smallest MTU.
using fragment_room = std::array<rte_mbuf*, 32>;

// Copies a rewritten packet into frames that fit its rule's MTU. The relay is the source of the outer
// packet, so it may do this in both families, and nothing depends on ICMP reaching the sender.
// Empty if buffers ran out.
std::span<rte_mbuf*> fragment(const packet& current, const buffer_pool& buffers, fragment_room& room);

}  // namespace mcrelay::dataplane
