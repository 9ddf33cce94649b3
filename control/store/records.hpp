#pragma once

#include <string>
#include <string_view>

#include "control/session/event_log.hpp"
#include "control/session/session.hpp"

// The stored form of sessions and events.
namespace mcrelay::control::store {

struct stored_session {
    session current;
    // The last that mcrelayd had read.
    session_usage usage;
};

std::string encode(const session& current, const session_usage& usage);
std::string encode(const logged_event& event);

// Both throw error_kind::invalid_input. An offer's expiry is not stored.
stored_session decode_session(std::string_view bytes);
logged_event decode_event(std::string_view bytes);

}  // namespace mcrelay::control::store
