#pragma once

#include <fstream>
#include <string>

namespace mcrelay {

// It labels the files that are true only until the host goes down.
inline std::string boot_id() {
    std::string boot;
    std::ifstream("/proc/sys/kernel/random/boot_id") >> boot;
    return boot;
}

}  // namespace mcrelay
