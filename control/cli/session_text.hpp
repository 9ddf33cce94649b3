#pragma once

#include <string>

#include "control/api/relay.pb.h"
#include "control/cli/table.hpp"

namespace mcrelay::cli {

// Sessions and their events, for people.

std::string session_text(const v1::Session& session);
std::string event_line(const v1::Event& event);
std::string user_or_tag(const v1::Session& session, v1::Role party);

table session_table();
void add_session_row(table& sessions, const v1::Session& session);

}  // namespace mcrelay::cli
