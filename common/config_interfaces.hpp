#pragma once

#include <vector>

#include "common/config.hpp"
#include "common/config_setting.hpp"

namespace mcrelay {

// Reads the [[interface]] tables, and checks each alone and against the others.
std::vector<interface_config> read_interfaces(const setting& tables);

}  // namespace mcrelay
