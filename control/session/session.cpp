#include "control/session/session.hpp"

#include <algorithm>
#include <iterator>
#include <ranges>
#include <utility>

namespace mcrelay::control {
namespace {

void add_claims(const boxed<offer>& made, std::vector<claim>& claims) {
    if (!is_pending(made)) {
        return;
    }
    for (const auto& line : made->lines) {
        if (line.reserved) {
            claims.push_back(*line.reserved);
        }
    }
}

void add_claims(const stream& media, const local_addresses& locals, std::vector<claim>& claims) {
    for (const side party : both_sides) {
        const auto& leg = media.flow.legs[party];
        const bool is_known = !leg.remote.is_unspecified();
        if (is_known || leg.carrier != transport::keyed_gre) {
            claims.push_back({key_of(leg, party, locals), !is_known});
        }
    }
}

// Empty unless the party has yet to answer an offer for this line.
std::string path_offered_to(side party, const session& current, const dialog& fork, std::size_t position) {
    for (const auto* made :
         {fork.has_moved_on ? &fork.last_offer : &current.open_offer, &fork.crossing_offer}) {
        if (!is_pending(*made) || (*made)->offerer == party) {
            continue;
        }
        const auto& lines = (*made)->messages;
        if (const auto line = std::ranges::find(lines, position, &offered_message::position);
            line != lines.end()) {
            return line->shown_path;
        }
    }
    return {};
}

std::string user_of(side party, const session& current, const dialog& fork) {
    if (party == callee && current.forks && fork.branch != current.forks->current) {
        return current.forks->branches.at(fork.branch).callee_user;
    }
    return current.users ? current.users->names[party] : "";
}

void add_rules(const session& current, const dialog& fork, const message_stream& stream,
               message_rules& rules) {
    auto& room = rules.rooms.emplace_back(room_rules{.id = stream.id});
    for (const side party : both_sides) {
        auto& leg = rules.legs.emplace_back(stream.legs[party]);
        leg.offered_path = path_offered_to(party, current, fork, stream.position);
        room.members.push_back({leg.id, party == caller ? current.caller_tag : fork.callee_tag, current.id,
                                leg.id, party, stream.may_send[party], stream.may_send[opposite(party)]});
        room.members.back().user = user_of(party, current, fork);
    }
}

}  // namespace

message_rules message_rules_of(const session& current) {
    message_rules rules;
    for (const auto& fork : current.dialogs) {
        for (const auto& stream : fork.messages) {
            add_rules(current, fork, stream, rules);
        }
    }
    if (!current.hosted) {
        return rules;
    }
    room_rules room{.kind = current.hosted->kind == hosting_kind::group ? room_kind::group
                                                                        : room_kind::one_to_one};
    for (const auto& member : current.hosted->members) {
        room.members.push_back(member.rules);
        if (member.leg) {
            rules.legs.push_back(*member.leg);
        }
    }
    if (current.hosted->kind != hosting_kind::pre_established) {
        rules.rooms.push_back(std::move(room));
    }
    return rules;
}

const dialog* session::find_dialog(const std::string& tag) const {
    const auto found = std::ranges::find(dialogs, tag, &dialog::callee_tag);
    return found == dialogs.end() ? nullptr : &*found;
}

dialog* session::find_dialog(const std::string& tag) {
    return const_cast<dialog*>(std::as_const(*this).find_dialog(tag));
}

bool session::has_pending_offer() const {
    bool found = false;
    for_each_offer(*this, [&](const boxed<offer>& made) { found = found || is_pending(made); });
    return found;
}

instant session::offer_expiry() const {
    const offer* latest = nullptr;
    for_each_offer(*this, [&](const boxed<offer>& made) {
        if (is_pending(made) && (latest == nullptr || made->number > latest->number)) {
            latest = made.get();
        }
    });
    return latest == nullptr ? instant::max() : latest->expires;
}

session_rules rules_of(const session& current, const local_addresses& locals,
                       const timeouts_config& timeouts) {
    session_rules rules{.id = current.id,
                        .messages = message_rules_of(current),
                        .limits = current.limits,
                        .gate_closed = current.gate_closed,
                        .priority = current.priority,
                        .idle_ms = timeouts.idle_ms,
                        .grace_ms = timeouts.blocked_ms};
    std::vector<flow_key> taken;
    bool has_media = false;
    bool anyone_may_send = false;
    for (const auto& fork : std::views::reverse(current.dialogs)) {
        for (const auto& media : fork.streams) {
            has_media = true;
            const auto& legs = media.flow.legs;
            const std::array keys{key_of(legs[caller], caller, locals), key_of(legs[callee], callee, locals)};
            if (!media.has_both_addresses() || std::ranges::find_first_of(taken, keys) != taken.end()) {
                continue;
            }
            taken.insert(taken.end(), keys.begin(), keys.end());
            rules.flows.push_back(media.flow);
            for (const side party : both_sides) {
                anyone_may_send = anyone_may_send || (legs[party].may_send && !current.gate_closed[party]);
            }
        }
    }
    for (const auto& room : rules.messages.rooms) {
        for (const auto& member : room.members) {
            has_media = true;
            anyone_may_send = anyone_may_send || (member.may_send && !current.gate_closed[member.role]);
        }
    }
    // Silence that signalling or the operator ordered is not idleness, and nor is a leg kept in reserve.
    if ((has_media && !anyone_may_send) || (current.hosted && rules.messages.rooms.empty())) {
        rules.idle_ms = unlimited;
    }
    return rules;
}

std::vector<session_id> legs_attached_to(const session& current) {
    std::vector<session_id> legs;
    for (std::size_t index = 0; current.hosted && index < current.hosted->members.size(); ++index) {
        if (const auto& member = current.hosted->members[index]; !member.leg) {
            legs.push_back(member.rules.leg_owner);
        }
    }
    return legs;
}

std::vector<claim> claims_of(const session& current, const local_addresses& locals) {
    auto claims = used_claims_of(current, locals);
    std::ranges::copy(offered_claims_of(current), std::back_inserter(claims));
    return claims;
}

std::vector<claim> used_claims_of(const session& current, const local_addresses& locals) {
    std::vector<claim> claims;
    for (const auto& fork : current.dialogs) {
        for (const auto& media : fork.streams) {
            add_claims(media, locals, claims);
        }
    }
    return claims;
}

std::vector<claim> offered_claims_of(const session& current) {
    std::vector<claim> claims;
    for_each_offer(current, [&](const boxed<offer>& made) { add_claims(made, claims); });
    return claims;
}

}  // namespace mcrelay::control
