#pragma once

#include <cstdint>
#include <string>

#include "control/cli/client.hpp"

namespace mcrelay::cli {

// Returns its size. A file of that name is replaced only once the whole backup is on the disk.
std::uint64_t write_backup(client& relay, const std::string& path);

}  // namespace mcrelay::cli
