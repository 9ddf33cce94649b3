#pragma once

#include <string>
#include <string_view>
#include <utility>

#include <fmt/core.h>

// Lines go to standard error. Whatever is put in one stays on that line, as text.
namespace mcrelay::log {

enum class level { debug, info, warning, error };

// May be called again while other threads write.
void start(const std::string& program, const std::string& least_level, bool as_json);
bool is_enabled(level severity);
void write(level severity, std::string_view line);
// Why the program ends. As plain text it has the form of any command's error.
void write_last(std::string_view line);

template <level Severity>
struct writer {
    template <typename... Arguments>
    void operator()(fmt::format_string<Arguments...> format, Arguments&&... arguments) const {
        if (is_enabled(Severity)) {
            write(Severity, fmt::format(format, std::forward<Arguments>(arguments)...));
        }
    }
};

constexpr writer<level::debug> debug;
constexpr writer<level::info> info;
constexpr writer<level::warning> warning;
constexpr writer<level::error> error;

}  // namespace mcrelay::log
