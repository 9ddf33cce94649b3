#pragma once

#include <string_view>

#include "control/session/negotiation.hpp"

namespace mcrelay::control {

// The limits that nobody has set for the session follow its class.
void set_priority(session& current, priority_class level, const config& settings);
void set_limits(session& current, const limit_changes& changes);

// Takes a request's priority and limits. A priority that the SIP side states wins over mcdata-info,
// and that over Resource-Priority. Only an offer's are read, and only where they are trusted.
void take_terms(draft& change, const negotiation_request& request, const body::description* offered);

}  // namespace mcrelay::control
