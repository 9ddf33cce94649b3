#pragma once

#include <string>
#include <vector>

#include "common/config.hpp"

namespace mcrelay {

enum class daemon_role { control, dataplane };

// Keys by their full names, such as "timeouts.idle".
struct config_changes {
    std::vector<std::string> applied;
    std::vector<std::string> need_restart;
};

// Copies into `running` what that daemon can change while it runs. Keys that it never reads are not named.
config_changes take_changes(config& running, const config& wanted, daemon_role role);

// Throws as load_config does, and for a pipe, which cannot be read twice.
config read_again(const config& running);
void log_changes(const config_changes& changes);

}  // namespace mcrelay
