#pragma once

#include "control/session/negotiation.hpp"

// What every leg of the message relay needs, whether of a line or of a member.
namespace mcrelay::control {

// Throws for a path or a fingerprint that could not be used.
message_party party_of(const body::media_line& line, const draft& change);

// Throws error_kind::over_limit for a file that is declared larger than the session's limits.
void check_file_size(const body::description& contents, side author, const session& current);

// On that interface's address, or on the configured kernel address. It has no token yet.
relay_end end_at(local_index facing, const draft& change);
std::string new_token(draft& change);
std::string uri_of(const relay_end& end, bool tls);

// Who connects, seen from the party's offer and from its answer to the relay's actpass.
bool connects_to_offerer(const message_party& party, const message_leg_rules* earlier);
bool connects_to_answerer(const message_party& party);

// It keeps the earlier one's id. Throws if the relay would have to connect where it must not.
message_leg_rules leg_for(const message_party& party, const relay_end& end, std::string shown_path,
                          bool relay_connects, const message_leg_rules* earlier, draft& change);

body::media_edit offer_edit(const relay_end& end, std::string path, bool tls, bool cema, const draft& change);
body::media_edit answer_edit(const relay_end& end, const message_leg_rules& leg, bool cema,
                             const draft& change);

}  // namespace mcrelay::control
