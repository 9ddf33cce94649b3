#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace mcrelay::cli {

constexpr std::string_view default_socket = "/run/mcrelay/control.sock";

struct option_spec {
    std::string name;
    // Empty for a flag.
    std::string value_name;
    std::string help;
};

struct option_group {
    std::string title;
    std::vector<option_spec> options;
};

struct command_spec {
    std::string name;
    std::string summary;
    std::vector<option_group> groups;
    // Each follows "mcrelayctl ".
    std::vector<std::string> examples;
};

option_group global_options();
std::vector<command_spec> command_table();

}  // namespace mcrelay::cli
