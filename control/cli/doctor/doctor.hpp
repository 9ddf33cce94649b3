#pragma once

#include <cstddef>
#include <string>

namespace mcrelay::cli::doctor {

struct diagnosis {
    // For standard output.
    std::string text;
    // Those that would stop the relay. Warnings are not counted.
    std::size_t problems = 0;
};

// Checks this host against a configuration file, and changes nothing. Throws if the file is not valid.
diagnosis examine(const std::string& config_path, bool as_json);

}  // namespace mcrelay::cli::doctor
