#pragma once

#include "control/session/requests.hpp"
#include "control/session/session.hpp"

// The changes to a session's dialogs that come without a body.
namespace mcrelay::control {

// In an offer or an answer, the from-tag is that of the party that offers.
side offerer_in(const session& current, const session_ref& ref);

// The dialog that either tag names, or null.
dialog* dialog_named(session& current, const session_ref& ref);

// Whether the session has another fork than the one that the tags name, which may be gone already.
// A group's members count as its forks.
bool names_only_a_fork(const session& current, const session_ref& ref);
void remove_fork(session& current, const session_ref& ref);

// Forgets the pending offer in the dialog that the tags name, or in all if they name none.
// The class goes back to what it was, and the caller must make the limits follow.
void roll_back(session& current, const session_ref& ref);
// Forgets the offers whose time is up.
void expire_offers(session& current, instant now);

}  // namespace mcrelay::control
