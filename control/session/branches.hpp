#pragma once

#include <string>

#include "control/session/negotiation.hpp"

// A proxy that forks an INVITE sends the offer once for each target, under that transaction's Via branch.
// Each branch has its own offer and its own callee, and fails alone. The rest of the session's code sees only
// the current branch, in `open_offer` and the callee's settings, so each request first enters its own.
namespace mcrelay::control {

// The same as apply_offer and apply_answer, in the branch that the request names or whose dialog it is in.
negotiation_result offer_in_branch(draft& change, const offer_request& request,
                                   const body::description& contents, routed_interfaces routed, instant now);
negotiation_result answer_in_branch(draft& change, const answer_request& request,
                                    const body::description& contents);
// The same for roll_back, after which the limits follow the class.
void roll_back_in_branch(draft& change, const session_ref& ref);

// These two take out of the session what a delete or a rollback names. They return false if that is the whole
// session, and the draft is then of no use. A BYE is a transaction of its own, and so names no branch.
[[nodiscard]] bool outlives_delete(draft& change, const session_ref& ref);
[[nodiscard]] bool outlives_rollback(draft& change, const session_ref& ref);

// Whether the first offer or a recent re-offer came under that name.
[[nodiscard]] bool has_branch(const session& current, const std::string& name);

}  // namespace mcrelay::control
