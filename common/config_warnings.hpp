#pragma once

#include <string>
#include <vector>

#include "common/config.hpp"

namespace mcrelay {

// Something that works, but probably not as its author meant.
struct config_warning {
    // With its place in the file.
    std::string cause;
    std::string advice;

    [[nodiscard]] std::string to_string() const { return cause + "; " + advice; }
};

std::vector<config_warning> warnings_about(const config& settings);
void log_warnings(const config& settings);

}  // namespace mcrelay
