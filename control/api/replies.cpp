#include "control/api/replies.hpp"

#include "control/api/findings.hpp"
#include "control/api/values.hpp"

namespace mcrelay::control::api {
namespace {

void encode_limits(const session_limits& limits, v1::Limits& message) {
    const auto set = [&](void (v1::Limits::*setter)(std::uint64_t), std::uint64_t value) {
        if (value != unlimited) {
            (message.*setter)(value);
        }
    };
    set(&v1::Limits::set_max_bytes, limits.bytes);
    set(&v1::Limits::set_max_bytes_from_caller, limits.bytes_from[caller]);
    set(&v1::Limits::set_max_bytes_from_callee, limits.bytes_from[callee]);
    set(&v1::Limits::set_max_time_ms, limits.time_ms);
    set(&v1::Limits::set_max_message_bytes, limits.message_bytes);
    set(&v1::Limits::set_max_rate, limits.rate);
    set(&v1::Limits::set_max_rate_from_caller, limits.rate_from[caller]);
    set(&v1::Limits::set_max_rate_from_callee, limits.rate_from[callee]);
}

void encode_traffic(const session_view& view, side sender, v1::Traffic& message) {
    message.set_bytes(view.usage.bytes_from[sender]);
    message.set_packets(view.usage.packets_from[sender]);
    message.set_gate_closed(view.gate_closed[sender]);
}

void encode_member(const member_report& report, const session_view& view, v1::Member& message) {
    const auto& [rules, usage, state, drop, remote, was_ready] = report;
    message.set_name(rules.name.empty() ? view.names.from_tag : rules.name);
    message.set_user(rules.name.empty() ? view.users[caller] : rules.user);
    message.set_role(as<v1::Role>(rules.role));
    message.set_state(as<v1::MemberState>(state));
    if (drop) {
        message.set_drop_reason(as<v1::MemberDropReason>(*drop));
    }
    message.set_attached(rules.leg_owner != view.id);
    message.set_may_send(rules.may_send);
    message.set_may_receive(rules.may_receive);
    message.set_remote(remote ? remote->to_string() : "");
    message.set_sent_bytes(usage.sent_bytes);
    message.set_sent_messages(usage.sent_messages);
    message.set_received_bytes(usage.received_bytes);
    message.set_received_messages(usage.received_messages);
    message.set_undelivered_messages(usage.undelivered_messages);
}

}  // namespace

void reply_encoder::encode_leg(const session_view& view, const media_view& media, side party,
                               v1::Leg& message) const {
    const auto& leg = media.media.flow.legs[party];
    const auto& report = media.legs[party];
    message.set_role(as<v1::Role>(party));
    message.set_tag(party == caller ? view.names.from_tag : media.callee_tag);
    message.set_transport(as<v1::Transport>(leg.carrier));
    message.set_interface(settings_.interfaces[locals_[locals_.find(leg.local).value()].interface].name);
    message.set_relay_address(leg.local.to_string());
    message.set_relay_port(leg.local_port);
    message.set_remote_address(leg.remote.to_string());
    message.set_remote_port(leg.remote_port);
    if (leg.carrier == transport::keyed_gre) {
        message.set_gre_key(leg.gre_key);
    }
    message.set_may_send(leg.may_send);
    if (report.latched) {
        message.set_latched_address(report.latched->address.to_string());
        message.set_latched_port(report.latched->port);
    }
    message.set_mtu(report.mtu);
    message.set_icmp_errors(report.icmp_errors);
}

void reply_encoder::encode(const session_view& view, v1::Session& message) const {
    message.set_call_id(view.names.call_id);
    message.set_from_tag(view.names.from_tag);
    message.set_to_tag(view.names.to_tag);
    message.set_pass(view.names.pass);
    message.set_id(fmt::format("{:x}", view.id));
    message.set_state(as<v1::SessionState>(view.state));
    message.set_kind(as<v1::SessionKind>(view.kind));
    message.set_priority(as<v1::Priority>(view.priority));
    encode_limits(view.limits, *message.mutable_limits());
    message.set_used_bytes(view.usage.bytes());
    message.set_used_time_ms(view.usage.time_ms);
    encode_traffic(view, caller, *message.mutable_from_caller());
    encode_traffic(view, callee, *message.mutable_from_callee());
    for (const auto kind : all_limit_kinds) {
        if ((view.usage.reached & bit_of(kind)) != 0) {
            message.add_reached_limits(as<v1::LimitKind>(kind));
        }
    }
    for (const auto& media : view.media) {
        auto& line = *message.add_media();
        line.set_index(media.media.position);
        line.set_kind(media.media.flow.legs[caller].carrier == transport::tcp ? v1::SESSION_KIND_MSRP_SPLICE
                                                                              : v1::SESSION_KIND_TUNNEL);
        for (const side party : both_sides) {
            encode_leg(view, media, party, *line.add_legs());
        }
    }
    for (const auto& member : view.members) {
        encode_member(member, view, *message.add_members());
    }
    message.set_attached_to(view.attached_to);
    message.set_caller_user(view.users[caller]);
    message.set_callee_user(view.users[callee]);
    message.set_offer_pending(view.offer_pending);
    message.set_usage_pending(view.usage_pending);
    encode_time(view.created_at, *message.mutable_created_at());
    if (view.reason) {
        message.set_end_reason(as<v1::EndReason>(*view.reason));
    }
}

void reply_encoder::encode(const diagnosis& found, v1::Session& message) const {
    encode(found.view, message);
    add_findings(found, settings_, message);
}

void reply_encoder::encode(negotiation_reply reply, v1::NegotiationReply& message) const {
    message.set_body(std::move(reply.body));
    encode(reply.view, *message.mutable_session());
    if (reply.relay_gre_key) {
        message.set_relay_gre_key(*reply.relay_gre_key);
    }
    message.mutable_notices()->Add(reply.notices.begin(), reply.notices.end());
}

void reply_encoder::encode(const std::vector<session_view>& views, v1::DeleteSessionReply& message) const {
    for (const auto& view : views) {
        encode(view, *message.add_sessions());
    }
}

void reply_encoder::encode(const session_page& page, v1::ListSessionsReply& message) const {
    // gRPC clients refuse more than 4 MiB by default, and sessions with many lines and forks are large.
    constexpr std::size_t largest_reply = 3U << 20U;
    auto last = page.last;
    std::size_t size = 0;
    for (const auto& view : page.sessions) {
        encode(view, *message.add_sessions());
        size += message.sessions().rbegin()->ByteSizeLong();
        if (size > largest_reply) {
            last = view.id;
            break;
        }
    }
    if (last) {
        message.set_next_page_token(std::to_string(*last));
    }
}

void reply_encoder::encode(const logged_event& event, v1::Event& message) const {
    message.set_sequence(event.sequence);
    encode_time(event.time, *message.mutable_time());
    message.set_type(as<v1::EventType>(event.type));
    if (!event.device.empty()) {
        message.set_device(event.device);
        return;
    }
    if (event.member) {
        encode_member(*event.member, event.subject, *message.mutable_member());
    }
    if (event.communication) {
        message.set_communication_state(as<v1::CommunicationState>(*event.communication));
    }
    if (is_about_a_limit(event.type)) {
        message.set_limit(as<v1::LimitKind>(event.limit));
    }
    encode(event.subject, *message.mutable_session());
}

void reply_encoder::encode(const usage_page& page, v1::ListUsageRecordsReply& message) const {
    message.mutable_notices()->Add(page.notices.begin(), page.notices.end());
    for (const auto& ending : page.endings) {
        auto& record = *message.add_records();
        record.set_sequence(ending.sequence);
        encode_time(ending.time, *record.mutable_ended_at());
        encode(ending.subject, *record.mutable_session());
    }
    if (page.last) {
        message.set_next_page_token(std::to_string(*page.last));
    }
}

}  // namespace mcrelay::control::api
