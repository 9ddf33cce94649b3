#include "dataplane/pipeline/fragment.hpp"

#include <algorithm>

#include <rte_ip_frag.h>
#include <rte_random.h>

#include "dataplane/pipeline/checksum.hpp"
#include "dataplane/pipeline/headers.hpp"

namespace mcrelay::dataplane {

std::span<rte_mbuf*> fragment(const packet& current, const buffer_pool& buffers, fragment_room& room) {
    const rule& match = *current.match;
    const std::uint8_t* link_header = data_of(current.buffer);
    const auto link_size = static_cast<std::uint16_t>(current.network - link_header);
    rte_pktmbuf_adj(current.buffer, link_size);

    const auto split = match.to_ipv6 ? rte_ipv6_fragment_packet : rte_ipv4_fragment_packet;
    const int count = split(current.buffer, room.data(), static_cast<std::uint16_t>(room.size()), match.mtu,
                            buffers.get(), buffers.get());
    const auto pieces = std::span(room).first(static_cast<std::size_t>(std::max(count, 0)));

    // The library leaves IPv6's identifier at zero and IPv4's checksum unset.
    const auto identifier = static_cast<std::uint32_t>(rte_rand());
    for (rte_mbuf* piece : pieces) {
        // Not every port sends chains. A buffer holds a whole MTU, so this cannot fail.
        rte_pktmbuf_linearize(piece);
        std::uint8_t* header = data_of(piece);
        if (match.to_ipv6) {
            store(header + ipv6::size + 4, identifier);
        } else {
            store(header + ipv4::checksum, checksum::of(header, ipv4::size).field());
        }
        rte_pktmbuf_prepend(piece, link_size);
        std::memcpy(data_of(piece), link_header, link_size);
    }
    return pieces;
}

}  // namespace mcrelay::dataplane
