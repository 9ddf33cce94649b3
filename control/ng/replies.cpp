#include "control/ng/replies.hpp"

#include <algorithm>

namespace mcrelay::control::ng {
namespace {

using bencode::dictionary;

// As a string, since an integer in a Kamailio script has 32 bits with a sign.
void add_number(dictionary& reply, std::string_view key, std::uint64_t number) {
    if (number != unlimited) {
        reply.add(key, std::to_string(number));
    }
}

void add_text(dictionary& reply, std::string_view key, std::string_view text) {
    if (!text.empty()) {
        reply.add(key, text);
    }
}

// Of the fork that either tag names, or else of the last to answer.
void add_keys(dictionary& reply, const session_view& view, const session_ref& asked, side offerer) {
    const auto named = std::ranges::find_if(view.media, [&](const media_view& line) {
        return line.callee_tag == asked.from_tag || line.callee_tag == asked.to_tag;
    });
    const auto& fork = named == view.media.end() ? view.names.to_tag : named->callee_tag;
    for (const side party : both_sides) {
        const auto keyed = std::ranges::find_if(view.media, [&](const media_view& line) {
            return line.callee_tag == fork && line.media.flow.legs[party].carrier == transport::keyed_gre;
        });
        if (keyed == view.media.end()) {
            continue;
        }
        const auto key = keyed->media.flow.legs[party].gre_key;
        add_number(reply, party == caller ? "caller-gre-key" : "callee-gre-key", key);
        if (party == offerer) {
            add_number(reply, "relay-gre-key", key);
        }
    }
}

dictionary traffic(byte_count bytes, std::uint64_t packets) {
    dictionary counts;
    counts.add("bytes", bytes).add("packets", packets).add("errors", std::uint64_t{0});
    return counts;
}

}  // namespace

dictionary ok_reply() {
    dictionary reply;
    reply.add("result", "ok");
    return reply;
}

dictionary session_reply(const session_view& view, const session_ref& asked, side offerer) {
    auto reply = ok_reply();
    const bool has_ended = view.state == session_state::ended;
    reply.add("state", has_ended ? "ended" : live_state_names[static_cast<std::size_t>(view.state)]);
    reply.add("kind", session_kind_names[static_cast<std::size_t>(view.kind)]);
    reply.add("priority", priority_names[view.priority]);
    add_text(reply, "from-tag", view.names.from_tag);
    add_text(reply, "to-tag", view.names.to_tag);
    add_text(reply, "from-user", view.users[caller]);
    add_text(reply, "to-user", view.users[callee]);
    add_text(reply, "attached-to", view.attached_to);
    if (view.reason) {
        reply.add("end-reason", end_reason_names[static_cast<std::size_t>(*view.reason)]);
    }
    add_number(reply, "used-bytes", view.usage.bytes());
    add_number(reply, "used-time-ms", view.usage.time_ms);
    add_number(reply, "max-bytes", view.limits.bytes);
    add_number(reply, "max-time-ms", view.limits.time_ms);
    add_number(reply, "max-message-bytes", view.limits.message_bytes);
    add_keys(reply, view, asked, offerer);

    const auto& packets = view.usage.packets_from;
    dictionary totals;
    totals.add("RTP", traffic(view.usage.bytes(), packets[caller] + packets[callee]))
        .add("RTCP", traffic(0, 0));
    reply.add("totals", totals);
    reply.add("created", static_cast<std::uint64_t>(std::chrono::system_clock::to_time_t(view.created_at)));
    return reply;
}

dictionary error_reply(const refusal& refused) {
    dictionary reply;
    reply.add("result", "error").add("error-reason", refused.cause);
    add_sip_refusal(reply, refused.sip);
    return reply;
}

dictionary failover_reply(const refusal& refused, bool knows_load_limit) {
    // OpenSIPS tries the next relay only on rtpengine's own words.
    constexpr std::string_view full = "Parallel session limit reached";
    dictionary reply;
    reply.add("result", knows_load_limit ? "load limit" : "error")
        .add("error-reason", knows_load_limit ? std::string_view(refused.cause) : full)
        .add("message", refused.cause);
    add_sip_refusal(reply, refused.sip);
    return reply;
}

void add_sip_refusal(dictionary& reply, const sip_refusal& sip) {
    reply.add("sip-status", std::to_string(sip.status)).add("sip-reason", sip.reason);
    add_text(reply, "sip-warning", sip.warning);
    if (sip.retry_after_seconds != 0) {
        reply.add("retry-after", std::to_string(sip.retry_after_seconds));
    }
}

}  // namespace mcrelay::control::ng
