#pragma once

#include "control/body/message.hpp"
#include "control/session/negotiation.hpp"

namespace mcrelay::control {

enum class exchange_step { offer, answer };

// Throws unless it has a Call-ID and no text is too long.
void check_reference(const session_ref& ref);
void check_member_name(const std::string& name);

// Fills in what a whole SIP message says, with the offerer's tag first, and checks that it is enough.
// A failure response in place of an answer needs neither a to-tag nor SDP.
void complete_reference(session_ref& ref, const body::message& message, exchange_step step);

// The request's word comes first. A new session otherwise takes its users from the message.
void name_users(draft& change, const body::message& message, const offer_request& request);
// Only the request or P-Asserted-Identity can change the user that an offer was sent to.
void name_answerer(session& current, const body::message& message, const answer_request& request);
// A member keeps the user that it has, unless one is stated. Throws if that is too long.
void name_member(session& current, hosted_member& member, const std::string& stated,
                 const std::string& usual);
// The user who sent it, as far as the message says.
std::string sender_of(const body::message& message);

}  // namespace mcrelay::control
