#pragma once

#include <optional>
#include <string>

#include "control/session/negotiation.hpp"

// Groups, communications and pre-established sessions, as changes to a draft.
namespace mcrelay::control {

constexpr std::size_t most_members = 2000;

// Null if there is none.
hosted_member* member_named(hosting& hosted, const std::string& name);

// A new draft becomes a hosted session of that kind. Throws if an old one is not hosted, or if only
// one of the two is a pre-established session.
void require_hosting(draft& change, hosting_kind kind);

// The caller's offer of a group, and each invited party's answer.
negotiation_result apply_group_offer(draft& change, const offer_request& request,
                                     const body::description& contents, routed_interfaces routed,
                                     instant now);
negotiation_result apply_invited_answer(draft& change, const answer_request& request,
                                        const body::description& contents);

// Takes a party's own offer, or its re-offer, and returns the relay's answer.
std::string admit_member(draft& change, const std::string& name, const body::description& contents,
                         std::optional<interface_index> routed);
// Returns the relay's offer for inviting others. An empty name picks one.
std::string attach_leg(draft& change, const session& leg, std::string name);

// False if there is no such member.
bool remove_member(session& current, const std::string& name);
void detach_leg(session& current, session_id leg);

}  // namespace mcrelay::control
