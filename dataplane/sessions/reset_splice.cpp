#include "dataplane/sessions/reset_splice.hpp"

#include <netinet/in.h>

#include "dataplane/pipeline/checksum.hpp"
#include "dataplane/pipeline/headers.hpp"

namespace mcrelay::dataplane {
namespace {

std::uint16_t destination_port(const rule& match) {
    return match.splice->port_of(opposite(match.from));
}

// Follows a call's other passes through this relay to the rule that reaches the wire. They leave
// sequence numbers alone.
const rule* outermost(const rule* match, const fast_path& shared) {
    const auto& locals = shared.interfaces.layout.locals;
    for (int pass = 0; match != nullptr && match->stays_inside && pass < dispatcher::most_passes; ++pass) {
        const rule* next = shared.rules.find({.remote = locals[match->local].address,
                                              .selector = destination_port(*match),
                                              .local = locals.find(match->remote).value(),
                                              .carrier = transport::tcp,
                                              .via = inner_entrance(match->from)});
        match = next != nullptr && next->source_port == match->local_port() ? next : nullptr;
    }
    return match;
}

void send_segment(const rule& match, std::uint8_t flags, std::uint32_t sequence,
                  std::uint32_t acknowledgement, const fast_path& shared) {
    const auto& layout = shared.interfaces.layout;
    packet segment;
    segment.match = &match;
    segment.destination = match.hop->destination.load();
    segment.buffer = segment.destination.is_usable() ? shared.interfaces.buffers.take() : nullptr;
    if (segment.buffer == nullptr) {
        return;
    }
    std::uint8_t* header = data_of(segment.buffer);
    std::memset(header, 0, tcp::size);
    write16(header, match.local_port());
    write16(header + 2, destination_port(match));
    write32(header + tcp::sequence, sequence);
    write32(header + tcp::acknowledgement, acknowledgement);
    header[tcp::data_offset] = tcp::size / 4 << 4U;
    header[tcp::flags] = flags;
    const auto pseudo_header =
        checksum::of_pseudo_header(layout.locals[match.local].address, match.remote, IPPROTO_TCP, tcp::size);
    store(header + tcp::checksum, (pseudo_header + checksum::of(header, tcp::size)).field());

    segment.protocol = IPPROTO_TCP;
    segment.transport_header = header;
    segment.end = header + tcp::size;
    stage_context context{.layout = layout, .rules = shared.rules, .control = shared.control};
    prepend_outer_headers(segment, context);
    if (!shared.interfaces.ports[layout.interfaces[segment.destination.interface].port].handover(0).push(
            segment.buffer)) {
        rte_pktmbuf_free(segment.buffer);
    }
}

}  // namespace

void reset_splice(const live_flow& flow, const fast_path& shared) {
    if (!flow.splice->needs_reset()) {
        return;
    }
    for (const side from : both_sides) {
        const rule* match = outermost(flow.legs[from].published, shared);
        if (match != nullptr && match->hop) {
            send_segment(*match, tcp::rst | tcp::ack, flow.splice->next_sequence(from),
                         flow.splice->next_sequence(opposite(from)), shared);
        }
    }
}

void probe_splice(const live_flow& flow, side party, const fast_path& shared) {
    const rule* match = outermost(flow.legs[opposite(party)].published, shared);
    if (match != nullptr && match->hop) {
        send_segment(*match, tcp::ack, flow.splice->next_sequence(opposite(party)) - 1,
                     flow.splice->next_sequence(party), shared);
    }
}

}  // namespace mcrelay::dataplane
