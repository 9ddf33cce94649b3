#include "common/link/codec.hpp"
#include "common/link/fields.hpp"

namespace mcrelay::link {
namespace {

void encode_endpoint(const ip_endpoint& endpoint, Endpoint& message) {
    message.set_address(endpoint.address.to_bytes());
    message.set_port(endpoint.port);
}

ip_endpoint decode_endpoint(const Endpoint& message) {
    return {decode_address(message.address()), narrow<std::uint16_t>(message.port())};
}

void encode_leg(const message_leg_rules& leg, MessageLeg& message) {
    message.set_id(leg.id);
    message.set_party_path(leg.party_path);
    message.set_shown_path(leg.shown_path);
    message.set_local(leg.local.to_bytes());
    if (leg.connect_to) {
        encode_endpoint(*leg.connect_to, *message.mutable_connect_to());
    }
    message.set_tls(leg.tls);
    message.mutable_fingerprints()->Add(leg.fingerprints.begin(), leg.fingerprints.end());
    if (leg.ice) {
        message.set_ice_user_name(leg.ice->user_name);
        message.set_ice_password(leg.ice->password);
    }
    if (const auto& name = leg.connect_by_name) {
        message.set_connect_host(name->host);
        message.set_connect_port(name->port);
        message.set_other_local(name->other_local ? name->other_local->to_bytes() : "");
    }
    message.set_connection_request(leg.connection_request);
    message.set_offered_path(leg.offered_path);
}

message_leg_rules decode_leg(const MessageLeg& message) {
    message_leg_rules leg{.id = message.id(),
                          .party_path = message.party_path(),
                          .shown_path = message.shown_path(),
                          .local = decode_address(message.local()),
                          .tls = message.tls(),
                          .fingerprints = {message.fingerprints().begin(), message.fingerprints().end()},
                          .connection_request = message.connection_request(),
                          .offered_path = message.offered_path()};
    if (message.has_connect_to()) {
        leg.connect_to = decode_endpoint(message.connect_to());
    }
    if (!message.ice_user_name().empty()) {
        leg.ice = {message.ice_user_name(), message.ice_password()};
    }
    if (!message.connect_host().empty()) {
        const auto& other = message.other_local();
        leg.connect_by_name = {message.connect_host(), narrow<std::uint16_t>(message.connect_port()),
                               other.empty() ? std::nullopt : std::optional(decode_address(other))};
    }
    return leg;
}

void encode_member(const member_rules& member, Member& message) {
    message.set_id(member.id);
    message.set_name(member.name);
    message.set_leg_owner(member.leg_owner);
    message.set_leg(member.leg);
    message.set_role(member.role);
    message.set_may_send(member.may_send);
    message.set_may_receive(member.may_receive);
    message.set_admission(member.admission);
    message.set_user(member.user);
}

member_rules decode_member(const Member& message) {
    return {message.id(),
            message.name(),
            message.leg_owner(),
            message.leg(),
            narrow(message.role(), callee),
            message.may_send(),
            message.may_receive(),
            message.admission(),
            message.user()};
}

}  // namespace

void encode(const message_rules& rules, MessageRules& message) {
    for (const auto& leg : rules.legs) {
        encode_leg(leg, *message.add_legs());
    }
    for (const auto& room : rules.rooms) {
        auto& room_message = *message.add_rooms();
        room_message.set_id(room.id);
        room_message.set_kind(static_cast<std::uint32_t>(room.kind));
        for (const auto& member : room.members) {
            encode_member(member, *room_message.add_members());
        }
    }
}

message_rules decode(const MessageRules& message) {
    message_rules rules;
    for (const auto& leg : message.legs()) {
        rules.legs.push_back(decode_leg(leg));
    }
    for (const auto& room_message : message.rooms()) {
        auto& room = rules.rooms.emplace_back(
            room_rules{.id = room_message.id(), .kind = narrow(room_message.kind(), room_kind::group)});
        for (const auto& member : room_message.members()) {
            room.members.push_back(decode_member(member));
        }
    }
    return rules;
}

void encode(const member_report& report, MemberReport& message) {
    encode_member(report.rules, *message.mutable_rules());
    message.set_sent_bytes(report.usage.sent_bytes);
    message.set_sent_messages(report.usage.sent_messages);
    message.set_received_bytes(report.usage.received_bytes);
    message.set_received_messages(report.usage.received_messages);
    message.set_undelivered_messages(report.usage.undelivered_messages);
    message.set_state(static_cast<std::uint32_t>(report.state));
    if (report.drop) {
        message.set_drop(static_cast<std::uint32_t>(*report.drop));
    }
    if (report.remote) {
        encode_endpoint(*report.remote, *message.mutable_remote());
    }
    message.set_was_ready(report.was_ready);
}

member_report decode(const MemberReport& message) {
    return {
        .rules = decode_member(message.rules()),
        .usage = {message.sent_bytes(), message.sent_messages(), message.received_bytes(),
                  message.received_messages(), message.undelivered_messages()},
        .state = narrow(message.state(), member_state::left),
        .drop =
            message.has_drop() ? std::optional(narrow(message.drop(), member_drop::leg_ended)) : std::nullopt,
        .remote = message.has_remote() ? std::optional(decode_endpoint(message.remote())) : std::nullopt,
        .was_ready = message.was_ready(),
    };
}

}  // namespace mcrelay::link
