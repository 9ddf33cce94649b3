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

}  // namespace mcrelay::control
