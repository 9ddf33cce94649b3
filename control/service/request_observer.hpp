#pragma once

#include <array>
#include <functional>
#include <string_view>

#include "common/error.hpp"
#include "common/units.hpp"

namespace mcrelay::control {

// Hears of each request, whichever protocol it came in. The names have static storage.
using request_observer =
    std::function<void(std::string_view method, std::string_view status, instant::duration elapsed)>;

inline std::string_view status_name(error_kind kind) {
    static constexpr std::array<std::string_view, 9> names{
        "invalid_argument",   "not_found",           "already_exists",
        "resource_exhausted", "failed_precondition", "unimplemented",
        "permission_denied",  "unavailable",         "internal"};
    static_assert(names.size() == static_cast<std::size_t>(error_kind::system) + 1);
    return names[static_cast<std::size_t>(kind)];
}

}  // namespace mcrelay::control
