#include "control/ng/flag_string.hpp"

#include <algorithm>

#include "common/error.hpp"
#include "common/text.hpp"
#include "control/ng/bencode.hpp"

namespace mcrelay::control::ng {
namespace {

constexpr std::string_view spaces = " \t\r\n";

// Of the bracket that closes the one at the start.
std::size_t closing_position(std::string_view text, std::string_view name) {
    std::size_t depth = 0;
    for (std::size_t position = 0; position < text.size(); ++position) {
        depth += text[position] == '[' ? 1 : 0;
        if (text[position] == ']' && --depth == 0) {
            return position;
        }
    }
    fail(error_kind::invalid_input, "rtpp-flags: the list of {} has no closing bracket", quote(name));
}

char normalised(char letter) {
    if (letter == ' ' || letter == '_') {
        return '-';
    }
    return letter >= 'A' && letter <= 'Z' ? static_cast<char>(letter - 'A' + 'a') : letter;
}

}  // namespace

flag flag_of(std::string_view word) {
    const auto equals = word.find('=');
    return equals == std::string_view::npos ? flag{word}
                                            : flag{word.substr(0, equals), word.substr(equals + 1)};
}

std::vector<flag> split_flags(std::string_view text) {
    std::vector<flag> flags;
    while (!(text = trimmed(text)).empty()) {
        if (flags.size() == bencode::most_values) {
            fail(error_kind::invalid_input, "rtpp-flags has more than {} flags", bencode::most_values);
        }
        const auto word = text.substr(0, text.find_first_of(spaces));
        auto& next = flags.emplace_back(flag_of(word));
        // A Call-ID may itself start with a bracket (RFC 3261 section 25.1).
        next.is_list = next.value && next.value->starts_with('[') && !is_named(next.name, "call-id") &&
                       !is_named(next.name, "attach-leg");
        if (!next.is_list) {
            text.remove_prefix(word.size());
            continue;
        }
        text.remove_prefix(next.name.size() + 1);
        const auto close = closing_position(text, next.name);
        next.value = text.substr(1, close - 1);
        text.remove_prefix(close + 1);
    }
    return flags;
}

bool is_named(std::string_view given, std::string_view name) {
    return std::ranges::equal(given, name, {}, normalised, normalised);
}

}  // namespace mcrelay::control::ng
