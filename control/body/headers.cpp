#include "control/body/headers.hpp"

#include <algorithm>
#include <array>

#include "common/text.hpp"
#include "control/body/bounds.hpp"

namespace mcrelay::body {
namespace {

constexpr std::array<header_name, 2> encoding_headers{{
    {.full = "Content-Encoding", .compact = "e"},
    {.full = "Content-Transfer-Encoding"},
}};

bool leaves_bytes_alone(std::string_view encoding) {
    constexpr std::array<std::string_view, 5> transparent{"", "identity", "binary", "8bit", "7bit"};
    return std::ranges::any_of(transparent, [&](auto name) { return equals_ignoring_case(encoding, name); });
}

}  // namespace

header_block::header_block(const source& input, std::string_view text) : input_(input) {
    for (auto line = take_line(text); !line.empty(); line = take_line(text)) {
        const bool folded = line.starts_with(' ') || line.starts_with('\t');
        if (folded && !headers_.empty()) {
            headers_.back().value = spanning(headers_.back().value, line);
            continue;
        }
        const auto colon = line.find(':');
        const auto name = trimmed(line.substr(0, colon));
        if (colon == std::string_view::npos || !is_token(name)) {
            input.refuse(line, "{} is not a header; a blank line must come before the content", quote(line));
        }
        if (headers_.size() == max_headers) {
            input.refuse(line, "more than {} headers", max_headers);
        }
        headers_.push_back({name, line.substr(colon + 1)});
    }
    content_ = text;
}

std::optional<std::string_view> header_block::find(const header_name& name) const {
    std::optional<std::string_view> found;
    for (const auto& entry : headers_) {
        if (!equals_ignoring_case(entry.name, name.full) && !equals_ignoring_case(entry.name, name.compact)) {
            continue;
        }
        if (found) {
            input_.refuse(entry.name, "a second {} header", name.full);
        }
        found = trimmed(entry.value);
        if (found->size() > max_header_bytes) {
            input_.refuse(entry.name, "{} is longer than {} bytes", name.full, max_header_bytes);
        }
    }
    return found;
}

std::string header_block::joined(std::string_view name) const {
    std::string values;
    for (const auto& each : headers_) {
        if (equals_ignoring_case(each.name, name)) {
            values.append(values.empty() ? "" : ",").append(each.value);
        }
    }
    return values;
}

std::optional<content_length> header_block::length() const {
    const auto digits = find(content_length_header);
    if (!digits) {
        return std::nullopt;
    }
    const auto value = parse_decimal<std::size_t>(*digits);
    if (!value) {
        input_.refuse(*digits, "Content-Length {} is not a number of bytes", quote(*digits));
    }
    return content_length{*digits, *value};
}

void header_block::require_unencoded(std::string_view what) const {
    for (const auto& name : encoding_headers) {
        if (const auto encoding = find(name); encoding && !leaves_bytes_alone(*encoding)) {
            input_.refuse(*encoding, "{} has {} {}; decode it first", what, name.full, quote(*encoding));
        }
    }
}

bool is_token(std::string_view text) {
    return !text.empty() && std::ranges::all_of(text, [](char letter) {
        return (letter >= 'a' && letter <= 'z') || (letter >= 'A' && letter <= 'Z') ||
               (letter >= '0' && letter <= '9') ||
               std::string_view("-.!%*_+`'~").find(letter) != std::string_view::npos;
    });
}

}  // namespace mcrelay::body
