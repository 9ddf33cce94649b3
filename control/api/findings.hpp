#pragma once

#include "control/api/relay.pb.h"
#include "control/service/results.hpp"

namespace mcrelay::control::api {

// Says why a session carries nothing, in a message that already describes it.
void add_findings(const diagnosis& found, const config& settings, v1::Session& session);

}  // namespace mcrelay::control::api
