#pragma once

#include "common/config_setting.hpp"

namespace mcrelay {

// Rejects a table of the wrong shape, and an unknown key with the nearest known one.
void check_keys(const setting& file);

}  // namespace mcrelay
