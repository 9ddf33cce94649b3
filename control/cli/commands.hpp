#pragma once

#include "control/cli/arguments.hpp"

namespace mcrelay::cli {

// Sends the command's request and prints the reply. Throws whatever goes wrong.
void run_command(const arguments& given);

}  // namespace mcrelay::cli
