#pragma once

#include <vector>

#include "dataplane/ledger/ledger.hpp"
#include "dataplane/sessions/leg_paths.hpp"

// What a session's flows and rooms have in the ledger.
namespace mcrelay::dataplane {

// Throws unless the ledger can take all that these rules add to it.
void require_room(const ledger& kept, const session_rules& rules);

// For flows that were carried by an earlier dataplane or another node: finds their latches, and lets
// their splices go on in the middle of a connection.
void recall_flows(ledger& kept, const leg_paths& paths, session_id id, std::vector<live_flow>& flows);

void drop_departed_members(ledger& kept, const session_rules& rules);
std::vector<member_report> kept_members(const ledger& kept, const session_rules& rules);
// Without rules, a member has only its number.
std::vector<member_report> nameless_members(const ledger& kept, session_id id);

}  // namespace mcrelay::dataplane
