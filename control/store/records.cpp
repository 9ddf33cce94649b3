#include "control/store/records.hpp"

#include <tuple>

#include "control/store/archive.hpp"

// This is the stored format. A member's number is its place in its list, so a list only grows at its
// end, and so do these enums. Any other change needs a new schema version and a migration.
namespace mcrelay::control::store {

template <typename Enum>
constexpr Enum last_of(Enum /*any*/, const reader* /*finds_this_function*/) {
    return std::get<Enum>(std::tuple(
        side::callee, transport::tcp, entrance::callee_leg, ip_family::v6, latching::signalling_address,
        port_policy::assign, priority_class::emergency, body::media_kind::other, body::tcp_setup::holdconn,
        hosting_kind::pre_established, member_state::left, member_drop::leg_ended, session_state::ended,
        session_kind::pre_established, end_reason::state_lost, event_type::link_up, limit_kind::time,
        communication_state::terminated));
}

template <typename Archive, typename... Members>
void numbered(Archive& archive, Members&... members) {
    unsigned field = 0;
    (archive(++field, members), ...);
}

void fields(auto& archive, ip_endpoint& it) {
    numbered(archive, it.address, it.port);
}

void fields(auto& archive, party_users& it) {
    numbered(archive, it.names);
}

void fields(auto& archive, session_limits& it) {
    numbered(archive, it.bytes, it.bytes_from, it.time_ms, it.message_bytes, it.rate, it.rate_from);
}

void fields(auto& archive, session_usage& it) {
    numbered(archive, it.bytes_from, it.packets_from, it.time_ms, it.reached, it.near, it.started_unix_ms);
}

void fields(auto& archive, latch_rules& it) {
    numbered(archive, it.source, it.epoch);
}

void fields(auto& archive, leg_rules& it) {
    numbered(archive, it.local, it.remote, it.gre_key, it.local_port, it.remote_port, it.source_port,
             it.carrier, it.pinned, it.may_send, it.latch);
}

void fields(auto& archive, flow_rules& it) {
    numbered(archive, it.id, it.legs, it.connecting, it.exchange);
}

void fields(auto& archive, ice_rules& it) {
    numbered(archive, it.user_name, it.password);
}

void fields(auto& archive, named_peer& it) {
    numbered(archive, it.host, it.port, it.other_local);
}

void fields(auto& archive, message_leg_rules& it) {
    numbered(archive, it.id, it.party_path, it.shown_path, it.local, it.connect_to, it.tls, it.fingerprints,
             it.ice, it.connect_by_name, it.connection_request);
}

void fields(auto& archive, member_rules& it) {
    numbered(archive, it.id, it.name, it.leg_owner, it.leg, it.role, it.may_send, it.may_receive,
             it.admission, it.user);
}

void fields(auto& archive, member_usage& it) {
    numbered(archive, it.sent_bytes, it.sent_messages, it.received_bytes, it.received_messages,
             it.undelivered_messages);
}

void fields(auto& archive, member_report& it) {
    numbered(archive, it.rules, it.usage, it.state, it.drop, it.remote, it.was_ready);
}

void fields(auto& archive, claim& it) {
    numbered(archive, it.key.remote, it.key.selector, it.key.local, it.key.carrier, it.key.via, it.blind);
}

void fields(auto& archive, party_settings& it) {
    numbered(archive, it.signalling_address, it.interface, it.format, it.family, it.latch, it.hide_topology);
}

void fields(auto& archive, party_media& it) {
    numbered(archive, it.address, it.path_digest, it.port, it.source_port, it.sends, it.receives,
             it.connection_request);
}

void fields(auto& archive, offered_line& it) {
    numbered(archive, it.offerer, it.reserved, it.answerer_port, it.offerer_local, it.answerer_local,
             it.position, it.kind, it.withdrawn);
}

void fields(auto& archive, message_party& it) {
    numbered(archive, it.path, it.fingerprints, it.listens_at, it.setup, it.tls, it.cema, it.sends,
             it.receives, it.listens_by_name, it.connection_request);
}

void fields(auto& archive, relay_end& it) {
    numbered(archive, it.local, it.advertised, it.token);
}

void fields(auto& archive, offered_message& it) {
    numbered(archive, it.offerer, it.ends, it.shown_path, it.position, it.hides_answerer);
}

void fields(auto& archive, body::sdp_history& it) {
    numbered(archive, it.version, it.changes, it.raise);
}

void fields(auto& archive, offer& it) {
    numbered(archive, it.lines, it.messages, it.number, it.line_count, it.offerer, it.facing, it.answered,
             it.priority_before, it.priority, it.sent);
}

void fields(auto& archive, stream& it) {
    numbered(archive, it.flow, it.path_digests, it.position, it.connection_requests);
}

void fields(auto& archive, message_stream& it) {
    numbered(archive, it.id, it.legs, it.ends, it.may_send, it.cema, it.position);
}

void fields(auto& archive, dialog& it) {
    numbered(archive, it.callee_tag, it.streams, it.messages, it.last_offer, it.facing, it.has_moved_on,
             it.is_final, it.crossing_offer, it.has_glare, it.sent_to, it.branch, it.has_failed);
}

void fields(auto& archive, branch& it) {
    numbered(archive, it.name, it.made, it.callee, it.callee_user, it.has_failed);
}

void fields(auto& archive, reoffer& it) {
    numbered(archive, it.name, it.offer_number, it.has_failed);
}

void fields(auto& archive, forking& it) {
    numbered(archive, it.branches, it.reoffers, it.current);
}

void fields(auto& archive, hosted_member& it) {
    numbered(archive, it.rules, it.leg, it.end, it.cema, it.version, it.answer_digest, it.sent_to_inviter,
             it.branch);
}

void fields(auto& archive, invitation& it) {
    numbered(archive, it.end, it.tls);
}

void fields(auto& archive, hosting& it) {
    numbered(archive, it.kind, it.members, it.invited, it.is_live, it.has_had_attached, it.sent_to_invited,
             it.offer_version, it.offer_digest);
}

void fields(auto& archive, session& it) {
    numbered(archive, it.id, it.call_id, it.caller_tag, it.pass, it.created_at, it.limits, it.open_offer,
             it.dialogs, it.hosted, it.offer_count, it.flow_count, it.parties, it.gate_closed, it.ports,
             it.priority, it.stated_limits, it.users, it.forks, it.ending);
}

void fields(auto& archive, session_view& it) {
    numbered(archive, it.id, it.names.call_id, it.names.from_tag, it.names.to_tag, it.names.pass,
             it.created_at, it.limits, it.usage, it.members, it.gate_closed, it.state, it.kind, it.priority,
             it.reason, it.offer_pending, it.users);
}

void fields(auto& archive, logged_event& it) {
    numbered(archive, it.sequence, it.time, it.type, it.limit, it.subject, it.member, it.communication,
             it.device);
}

std::string encode(const session& current, const session_usage& usage) {
    std::string bytes;
    bytes.reserve(1024);
    writer archive(bytes);
    numbered(archive, current, usage);
    return sealed(std::move(bytes));
}

std::string encode(const logged_event& event) {
    std::string bytes;
    writer archive(bytes);
    numbered(archive, event);
    return sealed(std::move(bytes));
}

stored_session decode_session(std::string_view bytes) {
    stored_session stored;
    reader archive(unsealed(bytes));
    numbered(archive, stored.current, stored.usage);
    reader::require(!stored.current.call_id.empty());
    return stored;
}

logged_event decode_event(std::string_view bytes) {
    logged_event event;
    reader archive(unsealed(bytes));
    numbered(archive, event);
    reader::require((event.type != event_type::ended || event.subject.reason) &&
                    (event.type != event_type::member_dropped || event.member));
    return event;
}

}  // namespace mcrelay::control::store
