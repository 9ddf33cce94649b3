#pragma once

#include "dataplane/pipeline/worker.hpp"
#include "dataplane/sessions/live_session.hpp"

namespace mcrelay::dataplane {

// Sends a TCP reset to both parties of a flow that no worker can reach any more. If one is lost, the
// kernel resets that party's next segment.
void reset_splice(const live_flow& flow, const fast_path& shared);

// Sends that party a TCP keepalive. It acknowledges one for a live connection and resets a dead one,
// and the workers pass either on (RFC 9293 section 3.8.4).
void probe_splice(const live_flow& flow, side party, const fast_path& shared);

}  // namespace mcrelay::dataplane
