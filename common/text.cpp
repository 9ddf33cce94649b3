#include "common/text.hpp"

#include <algorithm>
#include <array>
#include <bit>

#include <fmt/core.h>

namespace mcrelay {
namespace {

char lower(char letter) {
    return letter >= 'A' && letter <= 'Z' ? static_cast<char>(letter - 'A' + 'a') : letter;
}

bool is_harmless(char32_t code) {
    const bool control = code < 0x20 || (code >= 0x7f && code <= 0x9f);
    const bool moves_text = (code >= 0x2028 && code <= 0x202e) || (code >= 0x2066 && code <= 0x2069);
    const bool invalid = (code >= 0xd800 && code <= 0xdfff) || code > 0x10ffff;
    return !control && !moves_text && !invalid;
}

// The length of the first character if it is harmless UTF-8, else 0.
std::size_t harmless_length(std::string_view text) {
    const auto lead = static_cast<unsigned char>(text.front());
    const auto length = static_cast<std::size_t>(std::countl_one(lead));
    if (length == 0) {
        return is_harmless(lead) ? 1 : 0;
    }
    if (length == 1 || length > 4 || length > text.size()) {
        return 0;
    }
    char32_t code = lead & (0x7fU >> length);
    for (const char follower : text.substr(1, length - 1)) {
        const auto byte = static_cast<unsigned char>(follower);
        if ((byte & 0xc0U) != 0x80) {
            return 0;
        }
        code = code << 6U | (byte & 0x3fU);
    }
    constexpr std::array<char32_t, 5> shortest_form_from{0, 0, 0x80, 0x800, 0x10000};
    return code >= shortest_form_from[length] && is_harmless(code) ? length : 0;
}

}  // namespace

bool equals_ignoring_case(std::string_view left, std::string_view right) {
    return std::ranges::equal(left, right, {}, lower, lower);
}

std::string_view trimmed(std::string_view text) {
    constexpr std::string_view blanks = " \t\r\n";
    text.remove_prefix(std::min(text.find_first_not_of(blanks), text.size()));
    return text.substr(0, text.find_last_not_of(blanks) + 1);
}

std::string printable(std::string_view text) {
    std::string result;
    while (!text.empty()) {
        const auto length = harmless_length(text);
        if (length == 0) {
            result += fmt::format("\\x{:02x}", static_cast<unsigned char>(text.front()));
        } else {
            result += text.substr(0, length);
        }
        text.remove_prefix(std::max<std::size_t>(length, 1));
    }
    return result;
}

std::string quote(std::string_view text) {
    constexpr std::size_t longest = 80;
    return fmt::format("\"{}{}\"", printable(text.substr(0, longest)), text.size() > longest ? "..." : "");
}

}  // namespace mcrelay
