#include "common/link/codec.hpp"

#include "common/link/fields.hpp"

namespace mcrelay::link {
namespace {

void encode_leg(const leg_rules& leg, Leg& message) {
    message.set_carrier(static_cast<std::uint32_t>(leg.carrier));
    message.set_local(leg.local.to_bytes());
    message.set_remote(leg.remote.to_bytes());
    message.set_gre_key(leg.gre_key);
    message.set_local_port(leg.local_port);
    message.set_remote_port(leg.remote_port);
    message.set_source_port(leg.source_port);
    message.set_pinned(leg.pinned);
    message.set_may_send(leg.may_send);
    if (leg.latch) {
        message.mutable_latch()->set_source(leg.latch->source.to_bytes());
        message.mutable_latch()->set_epoch(leg.latch->epoch);
    }
}

leg_rules decode_leg(const Leg& message) {
    leg_rules leg{
        .local = decode_address(message.local()),
        .remote = decode_address(message.remote()),
        .gre_key = message.gre_key(),
        .local_port = narrow<std::uint16_t>(message.local_port()),
        .remote_port = narrow<std::uint16_t>(message.remote_port()),
        .source_port = narrow<std::uint16_t>(message.source_port()),
        .carrier = narrow(message.carrier(), transport::tcp),
        .pinned = message.pinned(),
        .may_send = message.may_send(),
    };
    require(leg.local.family() == leg.remote.family(), "pair of addresses");
    if (message.has_latch()) {
        leg.latch = {decode_address(message.latch().source()), message.latch().epoch()};
    }
    return leg;
}

flow_rules decode_flow(const Flow& message) {
    require(message.legs_size() == 2, "number of legs");
    const flow_rules flow{
        .id = message.id(),
        .legs = {decode_leg(message.legs(caller)), decode_leg(message.legs(callee))},
        .connecting = narrow(message.connecting(), callee),
        .exchange = static_cast<std::uint16_t>(message.exchange()),
    };
    require((flow.legs[caller].carrier == transport::tcp) == (flow.legs[callee].carrier == transport::tcp),
            "pair of transports");
    return flow;
}

leg_report decode_leg_report(const LegReport& message) {
    leg_report leg{.mtu = narrow<std::uint16_t>(message.mtu()), .icmp_errors = message.icmp_errors()};
    if (!message.latched_address().empty()) {
        leg.latched = {decode_address(message.latched_address()),
                       narrow<std::uint16_t>(message.latched_port())};
    }
    return leg;
}

template <typename Message>
void encode_members(const std::vector<member_report>& members, Message& message) {
    for (const auto& member : members) {
        encode(member, *message.add_members());
    }
}

template <typename Message>
std::vector<member_report> decode_members(const Message& message) {
    std::vector<member_report> members;
    for (const auto& member : message.members()) {
        members.push_back(decode(member));
    }
    return members;
}

}  // namespace

std::string shared_settings(const config& settings) {
    auto text = fmt::format("ports {}-{}, MSRP {}", settings.media.first_port, settings.media.last_port,
                            settings.msrp.port);
    for (const auto& address : settings.msrp.addresses) {
        text += " " + address.to_string();
    }
    for (const auto& interface : settings.interfaces) {
        text += ", " + interface.name;
        for (const auto& prefix : interface.addresses) {
            text += " " + prefix.address.to_string();
        }
    }
    return text;
}

ip_address decode_address(const std::string& bytes) {
    const auto address = ip_address::from_bytes(bytes);
    require(address.has_value(), "address");
    return *address;
}

void encode(const session_rules& rules, Rules& message) {
    message.set_id(rules.id);
    for (const auto& flow : rules.flows) {
        auto& flow_message = *message.add_flows();
        flow_message.set_id(flow.id);
        flow_message.set_connecting(flow.connecting);
        flow_message.set_exchange(flow.exchange);
        for (const auto& leg : flow.legs) {
            encode_leg(leg, *flow_message.add_legs());
        }
    }
    for (const side sender : both_sides) {
        auto& sender_message = *message.add_senders();
        sender_message.set_max_bytes(rules.limits.bytes_from[sender]);
        sender_message.set_max_rate(rules.limits.rate_from[sender]);
        sender_message.set_gate_closed(rules.gate_closed[sender]);
    }
    message.set_max_bytes(rules.limits.bytes);
    message.set_max_time_ms(rules.limits.time_ms);
    message.set_max_message_bytes(rules.limits.message_bytes);
    message.set_max_rate(rules.limits.rate);
    message.set_priority(rules.priority);
    message.set_idle_ms(rules.idle_ms);
    message.set_grace_ms(rules.grace_ms);
    if (!rules.messages.empty()) {
        encode(rules.messages, *message.mutable_messages());
    }
}

session_rules decode(const Rules& message) {
    require(message.senders_size() == 2, "number of senders");
    session_rules rules{
        .id = message.id(),
        .messages = decode(message.messages()),
        .limits = {.bytes = message.max_bytes(),
                   .time_ms = message.max_time_ms(),
                   .message_bytes = message.max_message_bytes(),
                   .rate = message.max_rate()},
        .priority = narrow(message.priority(), priority_class::emergency),
        .idle_ms = message.idle_ms(),
        .grace_ms = message.grace_ms(),
    };
    for (const side sender : both_sides) {
        rules.limits.bytes_from[sender] = message.senders(sender).max_bytes();
        rules.limits.rate_from[sender] = message.senders(sender).max_rate();
        rules.gate_closed[sender] = message.senders(sender).gate_closed();
    }
    for (const auto& flow : message.flows()) {
        rules.flows.push_back(decode_flow(flow));
    }
    return rules;
}

void encode(const session_usage& usage, Usage& message) {
    for (const side sender : both_sides) {
        message.add_bytes_from(usage.bytes_from[sender]);
        message.add_packets_from(usage.packets_from[sender]);
    }
    message.set_time_ms(usage.time_ms);
    message.set_reached(usage.reached);
    message.set_near(usage.near);
    message.set_started_unix_ms(usage.started_unix_ms);
}

session_usage decode(const Usage& message) {
    require(message.bytes_from_size() == 2 && message.packets_from_size() == 2, "usage");
    return {
        .bytes_from = {message.bytes_from(caller), message.bytes_from(callee)},
        .packets_from = {message.packets_from(caller), message.packets_from(callee)},
        .time_ms = message.time_ms(),
        .reached = narrow<limit_set>(message.reached()),
        .near = narrow<limit_set>(message.near()),
        .started_unix_ms = message.started_unix_ms(),
    };
}

void encode(const session_report& report, Report& message) {
    message.set_id(report.id);
    encode(report.usage, *message.mutable_usage());
    encode_members(report.members, message);
    for (const auto& flow : report.flows) {
        auto& flow_message = *message.add_flows();
        flow_message.set_id(flow.id);
        for (const auto& leg : flow.legs) {
            auto& leg_message = *flow_message.add_legs();
            leg_message.set_mtu(leg.mtu);
            leg_message.set_icmp_errors(leg.icmp_errors);
            if (leg.latched) {
                leg_message.set_latched_address(leg.latched->address.to_bytes());
                leg_message.set_latched_port(leg.latched->port);
            }
        }
    }
}

session_report decode(const Report& message) {
    session_report report{
        .id = message.id(), .usage = decode(message.usage()), .members = decode_members(message)};
    for (const auto& flow : message.flows()) {
        require(flow.legs_size() == 2, "number of legs");
        report.flows.push_back(
            {flow.id(), {decode_leg_report(flow.legs(caller)), decode_leg_report(flow.legs(callee))}});
    }
    return report;
}

void encode(const session_event& event, Event& message) {
    message.set_session(event.id);
    message.set_type(static_cast<std::uint32_t>(event.type));
    message.set_limit(static_cast<std::uint32_t>(event.limit));
    message.set_reason(static_cast<std::uint32_t>(event.reason));
    encode(event.usage, *message.mutable_usage());
    encode_members(event.members, message);
}

session_event decode(const Event& message) {
    return {
        .id = message.session(),
        .type = narrow(message.type(), event_type::link_up),
        .limit = narrow(message.limit(), limit_kind::time),
        .reason = narrow(message.reason(), end_reason::failover),
        .usage = decode(message.usage()),
        .members = decode_members(message),
    };
}

}  // namespace mcrelay::link
