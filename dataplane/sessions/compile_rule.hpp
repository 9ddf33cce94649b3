#pragma once

#include "dataplane/port/topology.hpp"
#include "dataplane/sessions/live_session.hpp"

namespace mcrelay::dataplane {

flow_key current_key(const live_leg& leg, side owner, const topology& layout);

// Works out once what would otherwise be decided for each packet.
rule compile_rule(const live_session& session, const live_flow& flow, side from, const topology& layout);

// The largest TCP payload that fits both legs.
std::uint16_t largest_segment(const live_flow& flow);

}  // namespace mcrelay::dataplane
