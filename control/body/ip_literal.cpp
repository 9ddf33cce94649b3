#include "control/body/ip_literal.hpp"

#include <algorithm>

#include "common/text.hpp"

namespace mcrelay::body {
namespace {

bool is_digit(char letter) {
    return letter >= '0' && letter <= '9';
}

bool is_hex_digit(char letter) {
    return is_digit(letter) || (letter >= 'a' && letter <= 'f') || (letter >= 'A' && letter <= 'F');
}

bool is_alphanumeric(char letter) {
    return is_digit(letter) || (letter >= 'a' && letter <= 'z') || (letter >= 'A' && letter <= 'Z');
}

std::string_view take_while(std::string_view& rest, bool (*belongs)(char)) {
    const std::string_view run(rest.begin(), std::ranges::find_if_not(rest, belongs));
    rest.remove_prefix(run.size());
    return run;
}

bool holds_ipv4(std::string_view rest) {
    for (int octets = 0; !rest.empty();) {
        const auto digits = take_while(rest, is_digit);
        octets = parse_decimal<std::uint8_t>(digits) ? octets + 1 : 0;
        if (octets == 4) {
            return true;
        }
        if (!rest.starts_with('.')) {
            octets = 0;
        }
        rest.remove_prefix(rest.empty() ? 0 : 1);
    }
    return false;
}

// A hex group beside "::", or eight in a row. A hash is also hex and colons, but has no group of four.
bool holds_ipv6(std::string_view rest) {
    int groups = 0;
    bool has_full_group = false;
    bool after_gap = false;
    while (!rest.empty()) {
        const auto word = take_while(rest, is_alphanumeric);
        const bool is_group = !word.empty() && word.size() <= 4 && std::ranges::all_of(word, is_hex_digit);
        const bool before_gap = rest.starts_with("::");
        groups = is_group ? groups + 1 : 0;
        has_full_group = is_group && (word.size() == 4 || (groups > 1 && has_full_group));
        if (is_group && (after_gap || before_gap || (groups >= 8 && has_full_group))) {
            return true;
        }
        if (!rest.starts_with(':')) {
            groups = 0;
        }
        after_gap = before_gap || (after_gap && word.empty() && rest.starts_with(':'));
        rest.remove_prefix(rest.empty() ? 0 : 1);
    }
    return false;
}

}  // namespace

std::optional<ip_address> parse_connection_address(std::string_view text) {
    if (text.starts_with('[') && text.ends_with(']')) {
        text = text.substr(1, text.size() - 2);
    }
    return ip_address::parse(text);
}

bool is_host_name(std::string_view text) {
    const auto in_name = [](char letter) {
        return is_alphanumeric(letter) || letter == '-' || letter == '_' || letter == '.';
    };
    const auto in_ipv4 = [](char letter) { return is_digit(letter) || letter == '.'; };
    return std::ranges::all_of(text, in_name) && !std::ranges::all_of(text, in_ipv4);
}

bool holds_ip_literal(std::string_view text) {
    return holds_ipv4(text) || holds_ipv6(text);
}

}  // namespace mcrelay::body
