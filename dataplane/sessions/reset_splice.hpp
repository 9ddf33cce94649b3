#pragma once

#include "dataplane/pipeline/worker.hpp"
#include "dataplane/sessions/live_session.hpp"

namespace mcrelay::dataplane {

// Sends a TCP reset to both parties of a flow that no worker can reach any more. If one is lost, the
// kernel resets that party's next segment.
void reset_splice(const live_flow& flow, const fast_path& shared);

}  // namespace mcrelay::dataplane
