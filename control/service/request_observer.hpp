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

// Other causes can quote a key, or a line of a body with a token or a password. Only the caller gets those.
inline std::string_view loggable(const error& failure) {
    const auto kind = failure.kind();
    const bool is_harmless =
        kind == error_kind::not_found || kind == error_kind::no_capacity || kind == error_kind::unavailable;
    return is_harmless ? failure.what() : status_name(kind);
}

}  // namespace mcrelay::control
