#include "dataplane/pipeline/checksum.hpp"
#include "dataplane/pipeline/headers.hpp"
#include "dataplane/pipeline/stages.hpp"

namespace mcrelay::dataplane {
namespace {

constexpr milliseconds between_neighbour_requests{250};

[[gnu::noinline]] bool has_bad_checksum(const packet& current, const topology& layout) {
    const auto carrier = current.key.carrier;
    if (carrier == transport::keyed_gre) {
        return (read16(current.transport_header) & gre::has_checksum) != 0 &&
               !checksum::of(current.transport_header, current.transport_size()).is_valid();
    }
    // For a packet that it took for a tunnel, a NIC judges the inner checksum.
    const bool port_found_it_good =
        (current.buffer->ol_flags & RTE_MBUF_F_RX_L4_CKSUM_MASK) == RTE_MBUF_F_RX_L4_CKSUM_GOOD &&
        (current.buffer->packet_type & RTE_PTYPE_TUNNEL_MASK) == 0;
    if (port_found_it_good ||
        (carrier == transport::gre_in_udp && read16(current.transport_header + udp::checksum) == 0)) {
        return false;
    }
    return !(checksum::of_pseudo_header(current.key.remote, layout.locals[current.key.local].address,
                                        current.protocol, current.transport_size()) +
             checksum::of(current.transport_header, current.transport_size()))
                .is_valid();
}

// The control thread closes the latch and publishes the real rule, which the packet then finds.
[[gnu::noinline]] verdict offer_to_latch(const packet& current, stage_context& context) {
    if (current.key.carrier == transport::tcp &&
        (current.transport_header[tcp::flags] & (tcp::syn | tcp::ack)) != tcp::syn) {
        return drop(drop_reason::tcp_no_connection);
    }
    if (has_bad_checksum(current, context.layout)) {
        return drop(drop_reason::bad_transport_checksum);
    }
    if (!current.key.remote.is_routable_unicast() || context.layout.locals.find(current.key.remote)) {
        return drop(drop_reason::no_session);
    }
    context.control.notices.push(latch_candidate{current.key, current.source_port});
    return {fate::wait, drop_reason::latch_timeout};
}

[[gnu::noinline]] bool comes_from_old_source(const packet& current) {
    return is_source(current.match->source_port, current.key.remote, current.source_port);
}

verdict find_destination(packet& current, stage_context& context) {
    const auto hop = current.match->hop;
    if (!hop) [[unlikely]] {
        current.destination = {};
        return current.match->stays_inside ? proceed : drop(drop_reason::no_route);
    }
    current.destination = hop->destination.load(std::memory_order_relaxed);
    if (current.destination.is_confirmed()) [[likely]] {
        return proceed;
    }
    if (context.now >= hop->next_request.load(std::memory_order_relaxed)) {
        hop->next_request.store(context.now + between_neighbour_requests, std::memory_order_relaxed);
        context.control.notices.push(neighbour_wanted{hop->address, current.destination.interface});
    }
    return current.destination.is_usable() ? proceed : verdict{fate::wait, drop_reason::no_next_hop};
}

verdict check_path(packet& current, stage_context& context) {
    const rule& match = *current.match;

    if ((match.interfaces >> current.interface & 1U) == 0) [[unlikely]] {
        return drop(drop_reason::wrong_interface);
    }
    if (match.source_port != 0 && match.source_port != current.source_port) [[unlikely]] {
        if (!match.is_moving) {
            return drop(drop_reason::wrong_source_port);
        }
        if (!comes_from_old_source(current)) {
            current.destination = {};
            return offer_to_latch(current, context);
        }
    }
    if (match.state == rule_state::awaiting_latch) [[unlikely]] {
        current.destination = {};
        return offer_to_latch(current, context);
    }
    if (match.state == rule_state::on_hold) [[unlikely]] {
        return drop(drop_reason::on_hold);
    }
    // Other checksums are updated and so stay bad. This one is thrown away.
    const bool loses_checksum =
        current.key.carrier == transport::gre_in_udp && match.carrier == transport::keyed_gre;
    if (loses_checksum && has_bad_checksum(current, context.layout)) [[unlikely]] {
        return drop(drop_reason::bad_transport_checksum);
    }
    return find_destination(current, context);
}

}  // namespace

void check_paths(burst& packets, stage_context& context) {
    for_each_proceeding(packets, [&](packet& current) { return check_path(current, context); });
}

}  // namespace mcrelay::dataplane
