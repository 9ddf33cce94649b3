#pragma once

#include <charconv>
#include <concepts>
#include <optional>
#include <string>
#include <string_view>

namespace mcrelay {

bool equals_ignoring_case(std::string_view left, std::string_view right);

// Without the spaces, tabs and line endings at either end.
std::string_view trimmed(std::string_view text);

// Escapes control characters, bidirectional overrides and invalid UTF-8 as \xNN, so that the text
// cannot start a log line or drive a terminal. Applying it twice changes nothing more.
std::string printable(std::string_view text);

// Someone's text for an error message: printable, cut to a readable length and in quotes.
std::string quote(std::string_view text);

// Digits only: no sign, space or suffix.
template <std::unsigned_integral Number>
std::optional<Number> parse_decimal(std::string_view text) {
    Number value{};
    const auto [end, failure] = std::from_chars(text.data(), text.data() + text.size(), value);
    if (failure != std::errc{} || end != text.data() + text.size()) {
        return std::nullopt;
    }
    return value;
}

}  // namespace mcrelay
