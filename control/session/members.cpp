#include "control/session/members.hpp"

#include <algorithm>

#include "common/error.hpp"
#include "common/text.hpp"
#include "control/body/own_sdp.hpp"
#include "control/session/message_legs.hpp"
#include "control/session/parties.hpp"
#include "control/session/priority.hpp"

namespace mcrelay::control {
namespace {

// RFC 8839 section 5.4.
constexpr std::size_t longest_ice_name = 256;
constexpr std::size_t own_ice_name_size = 16;

hosted_member& new_member(draft& change, const std::string& name) {
    auto& hosted = *change.next.hosted;
    const auto most = hosted.kind == hosting_kind::group ? most_members : 2;
    if (hosted.members.size() == most) {
        fail(error_kind::no_capacity, "call {} is {} and has its {} members", quote(change.next.call_id),
             hosted.kind == hosting_kind::group ? "a group" : "one to one", most);
    }
    const side role = name == change.next.caller_tag || change.is_new ? caller : callee;
    return hosted.members.emplace_back(
        hosted_member{.rules = {.id = ++change.next.flow_count, .name = name, .role = role}});
}

hosted_member& enter_member(draft& change, const std::string& name) {
    auto* present = member_named(*change.next.hosted, name);
    if (present != nullptr && !present->leg) {
        fail(error_kind::in_use, "member {} is a pre-established leg", quote(name));
    }
    return present != nullptr ? *present : new_member(change, name);
}

void give_leg(draft& change, hosted_member& member, const message_party& party, bool relay_connects) {
    const auto* earlier = member.leg ? &*member.leg : nullptr;
    member.leg = leg_for(party, member.end, uri_of(member.end, party.tls), relay_connects, earlier, change);
    member.cema = party.cema;
    ++member.rules.admission;
    member.rules.leg_owner = change.next.id;
    member.rules.leg = member.leg->id;
    member.rules.may_send = party.sends;
    member.rules.may_receive = party.receives;
}

std::optional<std::size_t> find_message_line(const body::description& contents) {
    const auto found = std::ranges::find_if(contents.media, [](const auto& line) {
        return line.kind == body::media_kind::msrp && line.port != 0;
    });
    return found == contents.media.end() ? std::nullopt : std::optional(found - contents.media.begin());
}

std::size_t require_message_line(const body::description& contents) {
    const auto position = find_message_line(contents);
    if (!position) {
        fail(error_kind::invalid_input, "the offer has no m=message line over TCP/MSRP or TCP/TLS/MSRP");
    }
    return *position;
}

// Only the one line goes on, and nothing in the body names another member's address.
body::edits only_line(const body::description& contents, std::size_t position, body::media_edit edit) {
    body::edits edits{.hide_behind = edit.address};
    edits.media.resize(contents.media.size());
    edits.media[position] = std::move(edit);
    return edits;
}

ip_family family_of(const body::media_line& line) {
    return line.address ? line.address->family() : ip_family::v4;
}

hosted_member& take_offer(draft& change, const std::string& name, const body::media_line& line,
                          interface_index interface, bool uses_ice) {
    const auto party = party_of(line, change);
    auto& member = enter_member(change, name);

    auto token = member.leg ? member.end.token : new_token(change);
    member.end = end_at(local_like(interface, family_of(line), change), change);
    member.end.token = std::move(token);
    give_leg(change, member, party,
             !uses_ice && connects_to_offerer(party, member.leg ? &*member.leg : nullptr));
    return member;
}

// Two lite agents make no checks, and a party that will not connect has no use for a passive candidate.
bool offers_ice(const body::media_line& line) {
    const auto& details = line.msrp;
    return details.has_usable_candidate && !details.is_ice_lite && line.setup != body::tcp_setup::passive &&
           !details.ice_name.empty() && details.ice_name.size() <= longest_ice_name &&
           !details.ice_password.empty();
}

// New credentials from the party restart ICE, and the relay must then change its own.
ice_rules ice_for(draft& change, const std::string& party_name, const std::optional<ice_rules>& earlier) {
    if (earlier && earlier->user_name.substr(own_ice_name_size + 1) == party_name) {
        return *earlier;
    }
    return {new_token(change).substr(0, own_ice_name_size) + ":" + party_name, new_token(change)};
}

}  // namespace

hosted_member* member_named(hosting& hosted, const std::string& name) {
    const auto found =
        std::ranges::find_if(hosted.members, [&](const auto& each) { return each.rules.name == name; });
    return found == hosted.members.end() ? nullptr : &*found;
}

void require_hosting(draft& change, hosting_kind kind) {
    auto& next = change.next;
    if (change.is_new) {
        next.hosted = hosting{.kind = kind};
        next.limits = kind == hosting_kind::pre_established ? session_limits{} : next.limits;
    }
    const bool wants_leg = kind == hosting_kind::pre_established;
    if (!next.hosted || (next.hosted->kind == hosting_kind::pre_established) != wants_leg) {
        fail(error_kind::wrong_state, "call {} is not {}", quote(next.call_id),
             wants_leg ? "a pre-established session"
                       : "a group or a communication; start it with the group option");
    }
}

negotiation_result apply_group_offer(draft& change, const offer_request& request,
                                     const body::description& contents, routed_interfaces routed,
                                     instant now) {
    require_hosting(change, hosting_kind::group);
    auto& next = change.next;
    if (request.ref.from_tag != next.caller_tag) {
        fail(error_kind::wrong_state,
             "only the caller invites to call {}; pass a member's offer to add-member", quote(next.call_id));
    }
    take_terms(change, request, &contents);
    change_party(next.parties[caller], request.offerer, change.settings);
    change_party(next.parties[callee], request.answerer, change.settings);
    const auto position = require_message_line(contents);
    const auto& line = contents.media[position];
    const auto interface = next.parties[caller].interface.value_or(routed.offerer.value_or(0));
    take_offer(change, next.caller_tag, line, interface, false);
    check_file_size(contents, caller, next);

    auto& invited = next.hosted->invited;
    if (!invited || invited->tls != line.msrp.tls) {
        const auto& expected = request.answerer.expected_address;
        const auto family =
            expected ? expected->family() : next.parties[callee].family.value_or(family_of(line));
        const auto facing = next.parties[callee].interface.value_or(routed.answerer.value_or(interface));
        invited = {end_at(local_like(facing, family, change), change), line.msrp.tls};
        invited->end.token = new_token(change);
    }
    change.expected_tokens.push_back(invited->end.token);
    if (!next.hosted->is_live) {
        next.open_offer =
            offer{.expires = after(now, change.settings.timeouts.offer_ms), .number = ++next.offer_count};
    }
    auto edit = offer_edit(invited->end, uri_of(invited->end, invited->tls), invited->tls, line.cema, change);
    return {.edits = only_line(contents, position, std::move(edit)),
            .history = &next.hosted->sent_to_invited};
}

negotiation_result apply_invited_answer(draft& change, const answer_request& request,
                                        const body::description& contents) {
    auto& next = change.next;
    auto& hosted = *next.hosted;
    if (!hosted.invited) {
        fail(error_kind::wrong_state, "call {} has made no offer to answer", quote(next.call_id));
    }
    if (request.ref.to_tag == next.caller_tag) {
        fail(error_kind::in_use, "the to-tag {} is the caller's name", quote(next.caller_tag));
    }
    take_terms(change, request, nullptr);
    const auto position = find_message_line(contents);
    if (!position) {
        remove_member(next, request.ref.to_tag);
        return {};
    }
    const auto& line = contents.media[*position];
    if (line.msrp.tls != hosted.invited->tls) {
        fail(error_kind::invalid_input, "line {}: this is not the kind of media that was offered",
             line.line_number);
    }
    const auto party = party_of(line, change);
    auto& member = enter_member(change, request.ref.to_tag);
    member.end = hosted.invited->end;
    // Only its URI tells an invited member from the others.
    if (std::ranges::any_of(hosted.members, [&](const hosted_member& other) {
            return &other != &member && other.leg && other.leg->party_path == party.path;
        })) {
        fail(error_kind::in_use, "line {}: another member has this a=path", line.line_number);
    }
    give_leg(change, member, party, connects_to_answerer(party));
    hosted.is_live = true;
    next.open_offer.reset();
    const auto* inviter = member_named(hosted, next.caller_tag);
    if (inviter == nullptr || !inviter->leg || inviter->leg->tls != party.tls) {
        return {};
    }
    auto edit = answer_edit(inviter->end, *inviter->leg, inviter->cema, change);
    return {.edits = only_line(contents, *position, std::move(edit)), .history = &member.sent_to_inviter};
}

std::string admit_member(draft& change, const std::string& name, const body::description& contents,
                         std::optional<interface_index> routed) {
    const auto position = require_message_line(contents);
    const auto& line = contents.media[position];
    const auto* present = member_named(*change.next.hosted, name);
    const auto earlier_ice = present != nullptr && present->leg ? present->leg->ice : std::nullopt;
    auto& member = take_offer(change, name, line, routed.value_or(0), offers_ice(line));
    check_file_size(contents, member.rules.role, change.next);
    auto& leg = *member.leg;
    body::own_line own{.place = member.end.advertised,
                       .attributes = *answer_edit(member.end, leg, member.cema, change).msrp,
                       .tls = leg.tls,
                       .session = change.next.id};
    if (offers_ice(line)) {
        leg.ice = ice_for(change, line.msrp.ice_name, earlier_ice);
        own.ice_name = leg.ice->user_name.substr(0, own_ice_name_size);
        own.ice_password = leg.ice->password;
    }
    const auto digest = std::hash<std::string>{}(compose_answer(contents, position, own));
    member.version += std::exchange(member.answer_digest, digest) != digest ? 1 : 0;
    own.version = member.version;
    change.next.hosted->is_live = true;
    change.next.open_offer.reset();
    return compose_answer(contents, position, own);
}

std::string attach_leg(draft& change, const session& leg, std::string name) {
    auto& hosted = *change.next.hosted;
    const auto& client = leg.hosted->members.front();
    const auto owner = [](const hosted_member& each) { return each.rules.leg_owner; };
    if (const auto present = std::ranges::find(hosted.members, leg.id, owner);
        present != hosted.members.end()) {
        ++present->rules.admission;
    } else {
        if (name.empty()) {
            name = member_named(hosted, leg.caller_tag) == nullptr ? leg.caller_tag : leg.call_id;
        }
        if (member_named(hosted, name) != nullptr) {
            fail(error_kind::in_use, "call {} has a member {}; choose another name",
                 quote(change.next.call_id), quote(name));
        }
        auto& rules = new_member(change, name).rules;
        rules = {rules.id,
                 name,
                 leg.id,
                 client.rules.leg,
                 rules.role,
                 client.rules.may_send,
                 client.rules.may_receive};
    }
    if (!hosted.invited) {
        hosted.invited = {client.end, client.leg->tls};
        hosted.invited->end.token = new_token(change);
    }
    hosted.is_live = hosted.has_had_attached = true;
    change.next.open_offer.reset();
    const auto& [end, tls] = *hosted.invited;
    change.expected_tokens.push_back(end.token);
    body::own_line own{.place = end.advertised,
                       .attributes = *offer_edit(end, uri_of(end, tls), tls, false, change).msrp,
                       .tls = tls,
                       .session = change.next.id};
    const auto digest = std::hash<std::string>{}(compose_offer(own));
    hosted.offer_version += std::exchange(hosted.offer_digest, digest) != digest ? 1 : 0;
    own.version = hosted.offer_version;
    return compose_offer(own);
}

bool remove_member(session& current, const std::string& name) {
    return std::erase_if(current.hosted->members, [&](const auto& each) { return each.rules.name == name; }) >
           0;
}

void detach_leg(session& current, session_id leg) {
    std::erase_if(current.hosted->members, [&](const auto& each) { return each.rules.leg_owner == leg; });
}

}  // namespace mcrelay::control
