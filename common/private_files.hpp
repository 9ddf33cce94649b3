#pragma once

#include "common/config.hpp"

namespace mcrelay {

// The umask closes what the daemons create. This closes what they find in run_dir and state_dir, such as
// a store that was copied back from a backup. What it cannot close gets a warning.
void close_to_other_users(const config& settings);

}  // namespace mcrelay
