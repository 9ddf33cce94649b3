#pragma once

#include <optional>
#include <string>

#include "control/ng/bencode.hpp"
#include "control/service/sip_refusal.hpp"
#include "control/session/session_view.hpp"

namespace mcrelay::control::ng {

struct refusal {
    std::string cause;
    sip_refusal sip;
};

bencode::dictionary ok_reply();

// `asked` selects the fork whose keys are shown, and `offerer` the leg whose key is relay-gre-key.
bencode::dictionary session_reply(const session_view& view, const session_ref& asked, side offerer = caller);

bencode::dictionary error_reply(const refusal& refused);
// A refusal that makes the SIP server take the call to its next relay.
bencode::dictionary failover_reply(const refusal& refused, bool knows_load_limit);

void add_sip_refusal(bencode::dictionary& reply, const sip_refusal& sip);

}  // namespace mcrelay::control::ng
