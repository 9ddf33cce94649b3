#include <algorithm>

#include "common/error.hpp"
#include "common/text.hpp"
#include "control/body/message.hpp"
#include "control/service/naming.hpp"
#include "control/service/relay.hpp"
#include "control/session/members.hpp"
#include "control/session/priority.hpp"

// The relay's requests about groups, communications and pre-established sessions.
namespace mcrelay::control {

awaitable<negotiation_reply> relay::admit(const negotiation_request& request, const body::message& message,
                                          std::string name, std::optional<hosting_kind> creates) {
    const auto& ref = request.ref;
    const auto turn = co_await turns_.take(ref.call_id);
    const auto routed = co_await route_to(media_address(message.contents()));
    auto fingerprint = co_await fingerprint_if(uses_tls(message.contents()));
    auto change = creates ? book_.draft_for_offer(ref) : book_.draft_of(book_.only(ref));
    // Only the request that sets it up has the indicator. A re-INVITE's mcdata-info is about other things.
    if (const auto& info = message.contents().info; change.is_new &&
                                                    creates == hosting_kind::pre_established && info &&
                                                    info->is_pre_established != true) {
        fail(error_kind::invalid_input, "mcdata-info has no <pre-established-session-ind> that is true");
    }
    change.fingerprint = std::move(fingerprint);
    require_hosting(change, creates.value_or(hosting_kind::group));
    take_terms(change, request, &message.contents());
    if (change.is_new) {
        name_users(change, message, {.offerer = {.user = request.user}});
    }
    negotiation_reply reply;
    name = name.empty() ? change.next.caller_tag : name;
    reply.body = admit_member(change, name, message.contents(), routed);
    name_member(change.next, *member_named(*change.next.hosted, name), request.user, sender_of(message));
    reply.view = co_await carry_out(change);
    co_return reply;
}

awaitable<negotiation_reply> relay::add_member(member_request request) {
    const body::message message(std::move(request.body), request.content_type);
    check_reference(request.ref);
    check_member_name(request.member);
    if (request.ref.from_tag.empty() && request.starts_group) {
        request.ref.from_tag = request.member;
    }
    const auto creates = request.starts_group ? std::optional(hosting_kind::group) : std::nullopt;
    co_return co_await admit(request, message, request.member, creates);
}

awaitable<negotiation_reply> relay::pre_establish(negotiation_request request) {
    const body::message message(std::move(request.body), request.content_type);
    complete_reference(request.ref, message, exchange_step::offer);
    const std::string unnamed;
    co_return co_await admit(request, message, unnamed, hosting_kind::pre_established);
}

awaitable<session_view> relay::remove_member(session_ref ref, std::string name) {
    check_reference(ref);
    check_member_name(name);
    const auto turn = co_await turns_.take(ref.call_id);
    auto change = book_.draft_of(book_.only(ref));
    require_hosting(change, hosting_kind::group);
    if (!control::remove_member(change.next, name)) {
        fail(error_kind::not_found, "call {} has no member {}", quote(ref.call_id), quote(name));
    }
    co_return co_await carry_out_removal(change);
}

const session& relay::pre_established(const session_ref& ref) const {
    const session& leg = book_.only(ref);
    if (kind_of(leg) != session_kind::pre_established) {
        fail(error_kind::wrong_state, "call {} is not a pre-established session", quote(ref.call_id));
    }
    return leg;
}

awaitable<negotiation_reply> relay::attach(attach_request request) {
    check_reference(request.ref);
    check_reference(request.leg);
    if (!request.member.empty()) {
        check_member_name(request.member);
    }
    if (request.ref.call_id == request.leg.call_id) {
        fail(error_kind::invalid_input, "a communication needs a Call-ID other than its leg's");
    }
    // In one order for everyone, so that two requests cannot wait for each other.
    const auto first_turn = co_await turns_.take(std::min(request.ref.call_id, request.leg.call_id));
    const auto second_turn = co_await turns_.take(std::max(request.ref.call_id, request.leg.call_id));
    auto fingerprint = co_await fingerprint_if(true);
    const session& leg = pre_established(request.leg);
    if (request.ref.from_tag.empty() && book_.matching(request.ref).empty()) {
        request.ref.from_tag = request.member.empty() ? leg.caller_tag : request.member;
    }
    auto change = book_.draft_for_offer(request.ref);
    if (const auto* other = book_.communication_of(leg.id); other != nullptr && other->id != change.next.id) {
        fail(error_kind::in_use, "the leg is attached to call {}; detach it first", quote(other->call_id));
    }
    change.fingerprint = std::move(fingerprint);
    require_hosting(change, request.starts_group ? hosting_kind::group : hosting_kind::one_to_one);
    take_terms(change, request, nullptr);
    negotiation_reply reply;
    reply.body = attach_leg(change, leg, request.member);
    auto& members = change.next.hosted->members;
    const auto owner = [](const hosted_member& each) { return each.rules.leg_owner; };
    name_member(change.next, *std::ranges::find(members, leg.id, owner), request.user,
                leg.users ? leg.users->names[caller] : "");
    reply.view = co_await carry_out(change);
    co_return reply;
}

awaitable<session_view> relay::detach(session_ref ref) {
    check_reference(ref);
    const session_id leg = pre_established(ref).id;
    const session* communication = book_.communication_of(leg);
    if (communication != nullptr) {
        const session_id id = communication->id;
        const auto turn = co_await turns_.take(communication->call_id);
        if (communication = book_.communication_of(leg);
            communication != nullptr && communication->id == id) {
            auto change = book_.draft_of(*communication);
            detach_leg(change.next, leg);
            co_return co_await carry_out_removal(change);
        }
    }
    fail(error_kind::wrong_state, "the leg of call {} is not attached", quote(ref.call_id));
}

}  // namespace mcrelay::control
