#pragma once

#include <string>

#include "control/api/relay.pb.h"

namespace mcrelay::cli {

// What is wrong and what to do about it, as sentences on one line.
std::string finding_text(const v1::Finding& finding);

}  // namespace mcrelay::cli
