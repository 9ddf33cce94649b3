#include "control/service/naming.hpp"

#include "common/error.hpp"
#include "common/text.hpp"
#include "control/session/members.hpp"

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
bool is_usable_name(const std::string& name) {
    return !name.empty() && name.size() <= longest_name && printable(name) == name;
}

// Whoever sent the message is the caller here.
party_users users_in(const body::message& message) {
    party_users users;
    const auto take = [&](side party, const std::string& name) {
        if (is_usable_name(name)) {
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
    // A client can write anything in the body, but not in this header.
    if (sip) {
        take(caller, sip->asserted_uri);
    }
    return users;
}

// The stated user, or else the other.
const std::string& stated_or(const std::string& stated, const std::string& other) {
    if (stated.size() > longest_name) {
        fail(error_kind::invalid_input, "the user {} is longer than {} bytes", quote(stated), longest_name);
    }
    return stated.empty() ? other : stated;
}

void name_party(session& current, side party, const std::string& user) {
    if (!user.empty()) {
        auto users = current.users ? *current.users : party_users{};
        users.names[party] = user;
        current.users = std::move(users);
    }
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
        name_party(next, party, stated_or(stated, users.names[party]));
    }
    if (auto* inviter = next.hosted ? member_named(*next.hosted, next.caller_tag) : nullptr) {
        name_member(next, *inviter, request.offerer.user, users.names[caller]);
    }
}

void name_answerer(session& current, const body::message& message, const answer_request& request) {
    const auto& sip = message.sip();
    const auto asserted = sip && is_usable_name(sip->asserted_uri) ? sip->asserted_uri : "";
    const auto& user = stated_or(request.user, asserted);
    if (!current.hosted) {
        name_party(current, request.ref.to_tag == current.caller_tag ? caller : callee, user);
    } else if (auto* member = member_named(*current.hosted, request.ref.to_tag)) {
        name_member(current, *member, user, sip ? sender_of(message) : "");
    }
}

void name_member(session& current, hosted_member& member, const std::string& stated,
                 const std::string& usual) {
    auto& user = member.rules.user;
    user = stated_or(stated, user.empty() ? usual : user);
    // A group's callee is the group, and no member of it.
    if (member.rules.role == caller || current.hosted->kind == hosting_kind::one_to_one) {
        name_party(current, member.rules.role, user);
    }
}

std::string sender_of(const body::message& message) {
    return users_in(message).names[caller];
}

}  // namespace mcrelay::control
