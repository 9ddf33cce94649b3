#pragma once

#include <fstream>
#include <optional>
#include <string>

namespace mcrelay::dataplane {

// Sets a value under /proc/sys/net and returns the one it had, or nothing if it cannot be set.
inline std::optional<std::string> exchange_sysctl(const std::string& name, const std::string& value) {
    const auto path = "/proc/sys/net/" + name;
    std::string before;
    if (!(std::ifstream(path) >> before) ||
        (before != value && !(std::ofstream(path) << value << std::flush))) {
        return std::nullopt;
    }
    return before;
}

}  // namespace mcrelay::dataplane
