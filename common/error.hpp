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

// The warnings of TS 24.282 clause 4.9.2 that the relay's refusals call for.
enum class mcdata_warning {
    none,
    missing_bodies = 199,
    request_size = 202,
    group_request_size = 208,
    group_message_size = 217,
    message_size = 218,
    group_file_size = 219,
    file_size = 220,
};

// The message is one line that names the place and the cause.
class error : public std::runtime_error {
public:
    error(error_kind kind, const std::string& message, mcdata_warning warning = mcdata_warning::none)
        : std::runtime_error(message), kind_(kind), warning_(warning) {}

    [[nodiscard]] error_kind kind() const { return kind_; }
    [[nodiscard]] mcdata_warning warning() const { return warning_; }

private:
    error_kind kind_;
    mcdata_warning warning_;
};

template <typename... Arguments>
[[noreturn]] void fail(error_kind kind, fmt::format_string<Arguments...> format, Arguments&&... arguments) {
    throw error(kind, fmt::format(format, std::forward<Arguments>(arguments)...));
}

}  // namespace mcrelay
