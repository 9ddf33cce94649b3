#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "control/body/description.hpp"
#include "control/session/claims.hpp"
#include "control/session/dialogs.hpp"
#include "control/session/requests.hpp"
#include "control/session/session.hpp"

// Offer and answer (RFC 3264, TS 24.282 clause 20) as changes to a draft of a session.
namespace mcrelay::control {

// A session being changed. Dropping it leaves no trace.
struct draft {
    const config& settings;
    const local_addresses& locals;
    session next;
    reservation held;
    bool is_new = false;
    // The offer goes to one more target of a forking proxy.
    bool has_new_callee = false;
    bool is_secured = false;
    // Keeps a new session's place while it waits for the dataplane.
    std::shared_ptr<const void> place;
    // Of the relay's certificate, where the request has TLS.
    std::string fingerprint;
    // The session ids in the relay's offers, for which a party may connect before it has answered.
    std::vector<std::string> expected_tokens;
};

struct negotiation_result {
    body::edits edits;
    std::optional<std::uint32_t> relay_gre_key;
    std::vector<std::string> notices;
    // Of the body's receiver. It lies in the draft.
    body::sdp_history* history = nullptr;
};

// The interfaces that the kernel would use to reach each party, where that is known and matters.
struct routed_interfaces {
    std::optional<interface_index> offerer;
    std::optional<interface_index> answerer;
};

negotiation_result apply_offer(draft& change, const offer_request& request, const body::description& contents,
                               routed_interfaces routed, instant now);
negotiation_result apply_answer(draft& change, const answer_request& request,
                                const body::description& contents);

}  // namespace mcrelay::control
