#include "dataplane/pipeline/headers.hpp"
#include "dataplane/pipeline/splice_connection.hpp"
#include "dataplane/pipeline/stages.hpp"

// The order is time, gate, rate, volume: only what passes all the others is counted.
namespace mcrelay::dataplane {
namespace {

// A tunnel packet with no payload costs no volume, but must not escape the rate.
constexpr byte_count least_policed_size = 20;

bool fits_rate(const rule& match, byte_count size, instant now) {
    auto& policer = match.session->policer;
    return match.splice ? match.splice->pace(match.from).admit(policer, match.from, size, now)
                        : policer.admit(match.from, size, now);
}

verdict police(const rule& match, byte_count size, instant now) {
    if (match.state == rule_state::gate_closed) [[unlikely]] {
        return drop(drop_reason::gate_closed);
    }
    if (match.is_policed && !fits_rate(match, std::max(size, least_policed_size), now)) [[unlikely]] {
        return drop(drop_reason::rate_limit);
    }
    return proceed;
}

// `resent` is what else the packet carries, which has been paid for but takes its share of the rate.
verdict charge(const rule& match, byte_count size, stage_context& context, byte_count resent = 0) {
    auto& meter = match.session->meter;
    if (context.now >= meter.deadline.load(std::memory_order_relaxed)) [[unlikely]] {
        return drop(drop_reason::time_limit);
    }
    if (const auto policed = police(match, size + resent, context.now); !policed.proceeds()) [[unlikely]] {
        return policed;
    }
    const auto [admitted, crossed] = context.is_alone() && !match.is_policed
                                         ? meter.volume.admit_alone(match.from, size, context.warn_percent)
                                         : meter.volume.admit(match.from, size, context.warn_percent);
    if (crossed && !context.control.notices.push(limit_crossed{match.session->id})) [[unlikely]] {
        context.control.lost_limit_notice = true;
    }
    return admitted ? proceed : drop(drop_reason::volume_limit);
}

// A tunnel packet without payload still carries a protocol type and a sequence number.
[[gnu::noinline]] verdict charge_empty_packet(const rule& match, stage_context& context) {
    const auto& session = *match.session;
    const auto bytes = session.meter.volume.glance().bytes_from;
    if (session.meter.packets_from[match.from].load(std::memory_order_relaxed) >=
        packets_allowed(bytes[caller] + bytes[callee], context.now - session.watch.started)) {
        return drop(drop_reason::overhead_excess);
    }
    return charge(match, 0, context);
}

verdict meter_tunnel_packet(const packet& current, stage_context& context) {
    if (current.volume == 0) [[unlikely]] {
        return charge_empty_packet(*current.match, context);
    }
    return charge(*current.match, current.volume, context);
}

bool has_allowed_header(const packet& current, instant now) {
    const auto header_size = static_cast<std::uint32_t>(current.transport_size() - current.volume);
    const auto cost = header_allowance::cost_of(header_size, current.volume);
    return cost == 0 || current.match->splice->take_header_bytes(current.match->from, cost, now);
}

// Bytes that are paid for may be resent even when the session is blocked, or they could be lost.
verdict charge_payload(packet& current, const tcp_segment& segment, tcp_ledger& ledger,
                       stage_context& context) {
    const auto cost = ledger.assess(segment.first_byte(), segment.size);
    if (!cost) [[unlikely]] {
        return drop(drop_reason::tcp_out_of_window);
    }
    if (cost->resent > 0 && !ledger.may_resend(cost->resent) && !ledger.take_spare_resend(context.now))
        [[unlikely]] {
        return drop(drop_reason::tcp_resend_excess);
    }
    const auto result = cost->fresh > 0 ? charge(*current.match, cost->fresh, context, cost->resent)
                                        : police(*current.match, cost->resent, context.now);
    if (!result.proceeds()) {
        return result;
    }
    ledger.record(segment.first_byte(), *cost);
    current.match->splice->note_payload(current.match->from);
    current.volume = static_cast<std::uint16_t>(cost->fresh);
    return proceed;
}

std::optional<drop_reason> follow(const packet& current, const tcp_segment& segment, stage_context& context) {
    const rule& match = *current.match;
    auto& connection = *match.splice;
    const auto refusal = connection.follow(match.from, segment, match.remote_port());
    if (refusal != drop_reason::tcp_unexpected_syn || (segment.flags & tcp::ack) != 0) {
        return refusal;
    }
    const auto outcome = connection.challenge_by(match.from, context.now);
    if (outcome == splice_connection::challenge::needs_probe) {
        context.control.notices.push(probe_wanted{match.key});
    }
    return outcome == splice_connection::challenge::won
               ? connection.follow(match.from, segment, match.remote_port())
               : refusal;
}

[[gnu::noinline]] verdict meter_unusual_segment(packet& current, tcp_segment segment,
                                                stage_context& context) {
    const rule& match = *current.match;
    auto& connection = *match.splice;
    if (const auto refusal = follow(current, segment, context)) {
        return drop(*refusal);
    }
    if (!has_allowed_header(current, context.now)) {
        return drop(drop_reason::overhead_excess);
    }
    const auto result = segment.size == 0
                            ? proceed
                            : charge_payload(current, segment, connection.ledger(match.from), context);
    if (result.proceeds()) {
        connection.note_passed(match.from, segment);
        current.destination_port = connection.port_of(opposite(match.from));
    }
    return result;
}

// Segments without payload need only their allowance, so a blocked connection stalls instead of breaking.
verdict meter_segment(packet& current, stage_context& context) {
    const rule& match = *current.match;
    const side from = match.from;
    auto& connection = *match.splice;
    if (!context.is_alone() && !connection.try_own(from)) [[unlikely]] {
        return drop(drop_reason::tcp_contended);
    }
    const tcp_segment segment{.sequence = read32(current.transport_header + tcp::sequence),
                              .source_port = current.source_port,
                              .size = current.volume,
                              .flags = current.transport_header[tcp::flags]};
    auto& ledger = connection.ledger(from);
    verdict result = proceed;
    current.destination_port = connection.routine_port(from, segment);
    if (current.destination_port == 0 || !ledger.is_in_order(segment.sequence)) [[unlikely]] {
        result = meter_unusual_segment(current, segment, context);
    } else if (!has_allowed_header(current, context.now)) [[unlikely]] {
        result = drop(drop_reason::overhead_excess);
    } else if (segment.size > 0) {
        result = charge(match, segment.size, context);
        if (result.proceeds()) [[likely]] {
            ledger.record_in_order(segment.size);
            connection.note_payload(from);
        }
    }
    connection.disown(from);
    return result;
}

}  // namespace

[[gnu::flatten]] void meter(burst& packets, stage_context& context) {
    for_each_proceeding(packets, [&](packet& current) {
        const rule& match = *current.match;
        auto& count = match.session->meter.packets_from[match.from];
        const auto result =
            match.splice ? meter_segment(current, context) : meter_tunnel_packet(current, context);
        if (result.proceeds() && context.is_alone() && !match.is_policed) {
            count.store(count.load(std::memory_order_relaxed) + 1, std::memory_order_relaxed);
        } else if (result.proceeds()) {
            count.fetch_add(1, std::memory_order_relaxed);
        }
        return result;
    });
}

void refund(const packet& current) {
    const rule& match = *current.match;
    match.session->meter.packets_from[match.from].fetch_sub(1, std::memory_order_relaxed);
    // TCP sends the bytes again, and the ledger has them as paid.
    if (!match.splice) {
        match.session->meter.volume.refund(match.from, current.volume);
    }
}

}  // namespace mcrelay::dataplane
