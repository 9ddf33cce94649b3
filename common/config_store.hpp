#pragma once

#include "common/config.hpp"
#include "common/config_setting.hpp"

namespace mcrelay {

// From the [store] table. No error shows the password.
std::optional<redis_config> read_redis(const setting& table);

}  // namespace mcrelay
