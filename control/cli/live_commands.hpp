#pragma once

#include <string>

#include "control/cli/arguments.hpp"

namespace mcrelay::cli {

// The commands that watch traffic until they are interrupted or have seen enough.

void run_top(const arguments& given, const std::string& socket, bool json);
void run_capture(const arguments& given, const std::string& socket, bool json);

}  // namespace mcrelay::cli
