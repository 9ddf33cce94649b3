#pragma once

#include "common/config.hpp"
#include "dataplane/ledger/checkpoint.hpp"
#include "dataplane/sessions/session_table.hpp"
#include "dataplane/sessions/state_reporter.hpp"

namespace mcrelay::dataplane {

struct control_plane {
    session_table& sessions;
    msrp::switchboard& messages;
    const next_hop_table& hops;
    grace_periods& grace;
    state_reporter& reporter;
    ledger& kept;
    checkpoint& saved;
    const fast_path& shared;
};

// The control thread's event loop: serves mcrelayd, relays messages and polls the session table until
// told to stop.
void serve_link(const config& settings, const control_plane& parts);

}  // namespace mcrelay::dataplane
