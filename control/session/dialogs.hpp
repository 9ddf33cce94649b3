#pragma once

#include "control/session/requests.hpp"
#include "control/session/session.hpp"

// Where a session's dialogs keep their offers, and the changes to them that come without a body.
namespace mcrelay::control {

// The tag that is not the caller's. It may be empty.
const std::string& callee_tag_in(const session_ref& ref, const session& current);

// In an offer or an answer, the from-tag is that of the party that offers.
side offerer_in(const session& current, const session_ref& ref);

// The dialog that either tag names, or null.
dialog* dialog_named(session& current, const session_ref& ref);

// The offer that the dialog's next answer is for, unless two have crossed. It may be null.
boxed<offer>& standing_offer(session& current, dialog& fork);

// The offer that a new one from this party follows, or null. `named` is null outside a dialog.
const offer* offer_before(const session& current, const dialog* named, side offerer);
// Keeps a new offer until its answer. A pending one of the other party stays, since only the SIP side
// learns which of two that cross is refused (RFC 3261 section 14.2).
void keep_offer(session& current, dialog* named, offer made);
// The same as standing_offer, after this party's crossing offer, if it has one, has taken that place.
offer* offer_to_answer(session& current, dialog& fork, side offerer);

// Whether the session has another fork than the one that the tags name, which may be gone already.
// A group's members count as its forks.
bool names_only_a_fork(const session& current, const session_ref& ref);
void remove_fork(session& current, const session_ref& ref);

// Forgets the pending offer in the dialog that the tags name, or in all if they name none. Of two that
// crossed it forgets the from-tag's, or without a from-tag the later one.
// The class goes back to what it was, and the caller must make the limits follow.
void roll_back(session& current, const session_ref& ref);
// Forgets the offers whose time is up.
void expire_offers(session& current, instant now);

}  // namespace mcrelay::control
