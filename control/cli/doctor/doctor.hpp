#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <string>

#include "common/config.hpp"

namespace mcrelay::cli::doctor {

struct diagnosis {
    // For standard output.
    std::string text;
    // Those that would stop the relay. Warnings are not counted.
    std::size_t problems = 0;
};

struct session_count {
    std::uint64_t live = 0;
    std::uint64_t ending = 0;
};

// Asks the running mcrelayd what a restart with these settings would do to its sessions.
using restart_question = std::function<session_count(const config&)>;

// Checks this host against a configuration file, and changes nothing. Throws if the file is not valid.
diagnosis examine(const std::string& config_path, bool as_json, const restart_question& ask);

}  // namespace mcrelay::cli::doctor
