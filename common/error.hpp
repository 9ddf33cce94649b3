#pragma once

#include <stdexcept>
#include <string>
#include <utility>

#include <fmt/core.h>

namespace mcrelay {

// What the caller can do about an error. Each kind has its own gRPC status.
enum class error_kind {
    invalid_input,
    not_found,
    in_use,
    no_capacity,
    wrong_state,
    unsupported,
    over_limit,
    unavailable,
    system,
};

// The message is one line that names the place and the cause.
class error : public std::runtime_error {
public:
    error(error_kind kind, const std::string& message) : std::runtime_error(message), kind_(kind) {}

    [[nodiscard]] error_kind kind() const { return kind_; }

private:
    error_kind kind_;
};

template <typename... Arguments>
[[noreturn]] void fail(error_kind kind, fmt::format_string<Arguments...> format, Arguments&&... arguments) {
    throw error(kind, fmt::format(format, std::forward<Arguments>(arguments)...));
}

}  // namespace mcrelay
