#pragma once

#include "common/config.hpp"
#include "common/config_setting.hpp"

namespace mcrelay {

// The max_ keys of a table, over those of `base`.
session_limits read_limit_keys(const setting& table, session_limits base);

priority_config read_priority(const setting& table, const config& rest);

}  // namespace mcrelay
