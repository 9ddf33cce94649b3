#include "dataplane/pipeline/headers.hpp"
#include "dataplane/pipeline/splice_connection.hpp"
#include "dataplane/pipeline/stages.hpp"

// The order is gate, time, rate, volume: only what passes all the others is counted.
namespace mcrelay::dataplane {
namespace {

verdict charge(const rule& match, byte_count size, stage_context& context) {
    if (match.state == rule_state::gate_closed) [[unlikely]] {
        return drop(drop_reason::gate_closed);
    }
    if (context.now >= match.meter->deadline.load(std::memory_order_relaxed)) [[unlikely]] {
        return drop(drop_reason::time_limit);
    }
    if (match.policer != nullptr && !match.policer->admit(match.from, size, context.now)) [[unlikely]] {
        return drop(drop_reason::rate_limit);
    }
    const auto [admitted, crossed] = match.meter->volume.admit(match.from, size, context.warn_percent);
    if (crossed && !context.control.notices.push(limit_crossed{match.meter})) [[unlikely]] {
        context.control.lost_limit_notice = true;
    }
    return admitted ? proceed : drop(drop_reason::volume_limit);
}

// Bytes that are paid for may be resent even when the session is blocked, or they could be lost.
verdict charge_payload(packet& current, const tcp_segment& segment, tcp_ledger& ledger,
                       stage_context& context) {
    const auto cost = ledger.assess(segment.first_byte(), segment.size);
    if (!cost) [[unlikely]] {
        return drop(drop_reason::tcp_out_of_window);
    }
    if (cost->resent > 0 && !ledger.may_resend(cost->resent)) [[unlikely]] {
        return drop(drop_reason::tcp_resend_excess);
    }
    if (cost->fresh > 0 || current.match->state == rule_state::gate_closed) {
        if (const auto charged = charge(*current.match, cost->fresh, context); !charged.proceeds()) {
            return charged;
        }
    }
    ledger.record(segment.first_byte(), *cost);
    current.volume = static_cast<std::uint16_t>(cost->fresh);
    return proceed;
}

// Segments without payload always pass, so a blocked connection stalls instead of breaking.
verdict meter_segment(packet& current, stage_context& context) {
    const rule& match = *current.match;
    auto& connection = *match.splice;
    const auto ownership = connection.try_own(match.from);
    if (!ownership) [[unlikely]] {
        return drop(drop_reason::tcp_contended);
    }
    const tcp_segment segment{.sequence = read32(current.transport_header + tcp::sequence),
                              .source_port = current.source_port,
                              .size = current.volume,
                              .flags = current.transport_header[tcp::flags]};
    if (const auto refusal = connection.follow(match.from, segment, match.remote_port())) [[unlikely]] {
        return drop(*refusal);
    }
    if (segment.size > 0) {
        if (const auto charged = charge_payload(current, segment, connection.ledger(match.from), context);
            !charged.proceeds()) {
            return charged;
        }
    }
    connection.note_passed(match.from, segment);
    current.destination_port = connection.port_of(opposite(match.from));
    return proceed;
}

}  // namespace

void meter(burst& packets, stage_context& context) {
    for_each_proceeding(packets, [&](packet& current) {
        const rule& match = *current.match;
        const auto result = match.splice == nullptr ? charge(match, current.volume, context)
                                                    : meter_segment(current, context);
        auto& count = match.meter->packets_from[match.from];
        if (context.workers == 1) {
            count.store(count.load(std::memory_order_relaxed) + (result.proceeds() ? 1 : 0),
                        std::memory_order_relaxed);
        } else if (result.proceeds()) {
            count.fetch_add(1, std::memory_order_relaxed);
        }
        return result;
    });
}

void refund(const packet& current) {
    const rule& match = *current.match;
    match.meter->packets_from[match.from].fetch_sub(1, std::memory_order_relaxed);
    // TCP sends the bytes again, and the ledger has them as paid.
    if (match.splice == nullptr) {
        match.meter->volume.refund(match.from, current.volume);
    }
}

}  // namespace mcrelay::dataplane
