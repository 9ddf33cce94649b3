#include "control/body/multipart.hpp"

#include <optional>

#include "common/text.hpp"
#include "control/body/bounds.hpp"

namespace mcrelay::body {
namespace {

enum class delimiter { none, opening, closing };

constexpr std::string_view dashes = "--";

bool starts_like_delimiter(std::string_view line, std::string_view boundary) {
    return line.starts_with(dashes) && line.substr(dashes.size()).starts_with(boundary);
}

delimiter delimiter_in(std::string_view line, std::string_view boundary) {
    if (!starts_like_delimiter(line, boundary)) {
        return delimiter::none;
    }
    const auto tail = trimmed(line.substr(dashes.size() + boundary.size()));
    if (tail.empty()) {
        return delimiter::opening;
    }
    return tail == dashes ? delimiter::closing : delimiter::none;
}

}  // namespace

std::vector<std::string_view> split_multipart(const source& input, std::string_view text,
                                              std::string_view boundary, std::size_t parts_so_far) {
    if (boundary.empty()) {
        input.refuse(text, "the content type of the multipart has no boundary parameter");
    }
    std::vector<std::string_view> parts;
    // Grows up to the end of its last line: the line ending before a delimiter belongs to the delimiter.
    std::optional<std::string_view> open_part;
    for (auto rest = without_bom(text); !rest.empty();) {
        const auto line = take_line(rest);
        const auto kind = delimiter_in(line, boundary);
        if (open_part && kind == delimiter::none) {
            open_part = spanning(*open_part, line);
        } else if (open_part) {
            parts.push_back(*open_part);
        }
        if (kind == delimiter::closing) {
            return parts;
        }
        if (kind == delimiter::opening) {
            if (parts_so_far + parts.size() >= max_parts) {
                input.refuse(line, "more than {} parts", max_parts);
            }
            open_part = start_of(rest);
        }
    }
    if (open_part) {
        input.refuse(end_of(*open_part), "the multipart ends without its closing delimiter {}",
                     quote(fmt::format("--{}--", boundary)));
    }
    input.require_plain_text(text, "the multipart");
    input.refuse(text, "the boundary {} of the content type is not in the multipart", quote(boundary));
}

bool may_hold_delimiter(std::string_view text, std::string_view boundary) {
    while (!text.empty()) {
        if (starts_like_delimiter(take_line(text), boundary)) {
            return true;
        }
    }
    return false;
}

}  // namespace mcrelay::body
