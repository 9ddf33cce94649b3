#pragma once

#include "common/config.hpp"
#include "common/config_setting.hpp"

namespace mcrelay {

// `media_table` is blamed if its range takes the default port.
msrp_config read_msrp(const setting& table, const setting& media_table, const media_config& media);

}  // namespace mcrelay
