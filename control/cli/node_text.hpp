#pragma once

#include <string>

#include "control/api/relay.pb.h"

namespace mcrelay::cli {

// The state of the whole node, for people.

std::string status_text(const v1::Status& status);
std::string stats_text(const v1::Stats& stats);
std::string rates_text(const v1::Rates& rates);
std::string reload_text(const v1::ReloadReply& reply);

}  // namespace mcrelay::cli
