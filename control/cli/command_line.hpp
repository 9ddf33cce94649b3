#pragma once

#include <string>
#include <variant>
#include <vector>

#include "control/cli/arguments.hpp"

namespace mcrelay::cli {

// What --help or --version asks for.
struct help_text {
    std::string text;
};

// Takes the words after the program's name. Throws usage_error.
std::variant<arguments, help_text> parse_command_line(const std::vector<std::string>& words);

}  // namespace mcrelay::cli
