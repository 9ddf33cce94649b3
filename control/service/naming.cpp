#include "control/service/naming.hpp"

#include "common/error.hpp"
#include "common/text.hpp"

namespace mcrelay::control {
namespace {

constexpr std::size_t longest_name = 256;

void fill(std::string& name, const std::string& from_message) {
    if (!name.empty()) {
        return;
    }
    if (printable(from_message) != from_message) {
        fail(error_kind::invalid_input, "the SIP message's Call-ID or tag {} is not plain text",
             quote(from_message));
    }
    name = from_message;
}

// A name that is of no use to a list is no reason to refuse a call.
party_users users_in(const body::message& message) {
    party_users users;
    const auto take = [&](side party, const std::string& name) {
        if (!name.empty() && name.size() <= longest_name && printable(name) == name) {
            users.names[party] = name;
        }
    };
    const auto& sip = message.sip();
    // An offer in a response makes the party that was called the session's caller.
    const side calling = sip && sip->status != 0 ? callee : caller;
    if (sip) {
        take(calling, sip->from_uri);
        take(opposite(calling), sip->to_uri);
    }
    if (const auto& info = message.contents().info) {
        take(calling, info->calling_user);
        take(opposite(calling), info->called_user);
    }
    return users;
}

}  // namespace

void check_reference(const session_ref& ref) {
    if (ref.call_id.empty()) {
        fail(error_kind::invalid_input, "the request has no Call-ID");
    }
    for (const auto* name : {&ref.call_id, &ref.from_tag, &ref.to_tag, &ref.pass, &ref.branch}) {
        if (name->size() > longest_name) {
            fail(error_kind::invalid_input, "{} is longer than {} bytes", quote(*name), longest_name);
        }
    }
}

void check_member_name(const std::string& name) {
    if (name.empty() || name.size() > longest_name) {
        fail(error_kind::invalid_input, "a member needs a name of 1 to {} bytes", longest_name);
    }
}

void complete_reference(session_ref& ref, const body::message& message, exchange_step step) {
    if (const auto& sip = message.sip()) {
        // An INVITE without SDP gets the offer in its response, and the answer comes in the ACK.
        const bool is_late = (sip->status != 0) == (step == exchange_step::offer);
        fill(ref.call_id, sip->call_id);
        fill(ref.from_tag, is_late ? sip->to_tag : sip->from_tag);
        fill(ref.to_tag, is_late ? sip->from_tag : sip->to_tag);
    }
    check_reference(ref);
    if (ref.from_tag.empty()) {
        fail(error_kind::invalid_input, "the request has no from-tag");
    }
    if (step == exchange_step::answer && message.sip() && message.sip()->status >= 300) {
        return;
    }
    if (step == exchange_step::answer && ref.to_tag.empty()) {
        fail(error_kind::invalid_input, "an answer needs a to-tag");
    }
    if (!message.contents().has_sdp) {
        throw error(error_kind::invalid_input, "the body has no SDP", mcdata_warning::missing_bodies);
    }
}

void name_users(draft& change, const body::message& message, const offer_request& request) {
    auto& next = change.next;
    auto users = change.is_new ? users_in(message) : next.users ? *next.users : party_users{};
    if (change.has_new_callee) {
        users.names[callee] = users_in(message).names[callee];
    }
    const side offerer = change.is_new || request.ref.from_tag == next.caller_tag ? caller : callee;
    for (const side party : both_sides) {
        const auto& stated = (party == offerer ? request.offerer : request.answerer).user;
        if (stated.size() > longest_name) {
            fail(error_kind::invalid_input, "the user {} is longer than {} bytes", quote(stated),
                 longest_name);
        }
        users.names[party] = stated.empty() ? users.names[party] : stated;
    }
    if (users.names != per_side<std::string>{}) {
        next.users = std::move(users);
    }
}

}  // namespace mcrelay::control
