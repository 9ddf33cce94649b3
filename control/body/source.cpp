#include "control/body/source.hpp"

#include <algorithm>
#include <optional>

#include "common/text.hpp"

namespace mcrelay::body {
namespace {

using namespace std::string_view_literals;

bool is_blank(char letter) {
    return letter == ' ' || letter == '\t';
}

// Every text we read starts with ASCII, so without a BOM the zero bytes give the width away.
std::optional<std::string_view> foreign_encoding(std::string_view text) {
    const auto head = text.substr(0, 4);
    const auto zeros = std::ranges::count(head, '\0');
    if (head == "\xff\xfe\0\0"sv || head == "\0\0\xfe\xff"sv || zeros == 3) {
        return "UTF-32";
    }
    if (head.starts_with("\xff\xfe") || head.starts_with("\xfe\xff") || zeros == 2) {
        return "UTF-16";
    }
    if (head.starts_with("\x1f\x8b")) {
        return "gzip";
    }
    return std::nullopt;
}

}  // namespace

std::size_t source::line_of(std::string_view place) const {
    std::size_t number = 1;
    for (auto rest = bytes_; !rest.empty(); ++number) {
        const auto line = take_line(rest);
        if (place.begin() <= line.end() || place.begin() < rest.begin()) {
            break;
        }
    }
    return number;
}

void source::require_plain_text(std::string_view text, std::string_view what) const {
    if (const auto encoding = foreign_encoding(text)) {
        refuse(text, "{} is encoded as {}; send it as plain UTF-8", what, *encoding);
    }
}

std::string_view take_line(std::string_view& rest) {
    const auto ends_line = [](char letter) { return letter == '\r' || letter == '\n'; };
    const std::string_view line(rest.begin(), std::ranges::find_if(rest, ends_line));
    rest.remove_prefix(line.size());
    if (!rest.empty()) {
        rest.remove_prefix(rest.starts_with("\r\n") ? 2 : 1);
    }
    return line;
}

std::string_view take_word(std::string_view& rest) {
    rest = {std::ranges::find_if_not(rest, is_blank), rest.end()};
    const std::string_view word(rest.begin(), std::ranges::find_if(rest, is_blank));
    rest.remove_prefix(word.size());
    return word;
}

std::string_view without_bom(std::string_view text) {
    constexpr std::string_view bom = "\xef\xbb\xbf";
    return text.substr(text.starts_with(bom) ? bom.size() : 0);
}

std::string_view from_first_word(std::string_view text) {
    return spanning(trimmed(without_bom(text)), text);
}

}  // namespace mcrelay::body
