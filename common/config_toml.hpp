#pragma once

#include <string>
#include <string_view>

#include "common/config_setting.hpp"

namespace mcrelay {

// Checks the syntax only. The result is the file's top-level table.
setting parse_toml(std::string_view text, const std::string& file_name);

}  // namespace mcrelay
