#include "control/body/sdp_layout.hpp"

#include <algorithm>

#include "common/text.hpp"
#include "control/body/bounds.hpp"

namespace mcrelay::body {
namespace {

// 0 unless the text starts with a letter and "=".
char type_of(std::string_view text) {
    if (text.size() < 2 || text[1] != '=') {
        return 0;
    }
    const char type = text[0] >= 'A' && text[0] <= 'Z' ? static_cast<char>(text[0] - 'A' + 'a') : text[0];
    return type >= 'a' && type <= 'z' ? type : '\0';
}

sdp_line read_line(const source& input, std::string_view text, std::string_view previous_ending) {
    const auto content = trimmed(text);
    const char type = type_of(content);
    if (type == 0 || content.find('\0') != std::string_view::npos) {
        input.refuse(text, "{} is not an SDP line", quote(text));
    }
    return {type, trimmed(content.substr(2)), text, previous_ending};
}

void add_line(const source& input, const sdp_line& line, sdp_layout& layout) {
    if ((line.type == 'v' || line.type == 'o') && layout.session.first(line.type) != nullptr) {
        input.refuse(line.text, "a second {}= line; a body can hold only one SDP", line.type);
    }
    if (line.type == 'v' && line.value != "0") {
        input.refuse(line.text, "SDP version {} is not 0", quote(line.value));
    }
    if (line.type == 'm') {
        if (layout.media.size() == max_media_lines) {
            input.refuse(line.text, "more than {} media lines", max_media_lines);
        }
        layout.media.emplace_back();
    }
    (layout.media.empty() ? layout.session : layout.media.back()).lines.push_back(line);
}

// Removes the text before the first of the separators from `rest`, and returns it.
std::string_view take_until(std::string_view& rest, std::string_view separators) {
    const auto taken = rest.substr(0, rest.find_first_of(separators));
    rest.remove_prefix(taken.size());
    return taken;
}

}  // namespace

const sdp_line* sdp_section::first(char type) const {
    const auto found = std::ranges::find(lines, type, &sdp_line::type);
    return found == lines.end() ? nullptr : &*found;
}

bool starts_like_sdp(std::string_view text) {
    return type_of(from_first_word(text)) == 'v';
}

sdp_layout read_sdp_layout(const source& input, std::string_view text) {
    input.require_plain_text(text, "the SDP");
    auto rest = from_first_word(text);
    if (!starts_like_sdp(text)) {
        const auto first_line = take_line(rest);
        input.refuse(first_line, "SDP starts with v=0, not with {}", quote(first_line));
    }
    sdp_layout layout;
    auto previous_ending = start_of(rest);
    for (std::size_t count = 0; !rest.empty();) {
        const auto line = take_line(rest);
        if (!trimmed(line).empty()) {
            if (++count > max_sdp_lines) {
                input.refuse(line, "the SDP has more than {} lines", max_sdp_lines);
            }
            add_line(input, read_line(input, line, previous_ending), layout);
        }
        previous_ending = spanning(end_of(line), start_of(rest));
    }
    return layout;
}

std::vector<std::string_view> fields_of(const sdp_line& line) {
    constexpr std::size_t fields_of_an_origin = 6;
    std::vector<std::string_view> fields;
    fields.reserve(fields_of_an_origin);
    for (auto rest = line.value; !rest.empty();) {
        fields.push_back(take_word(rest));
    }
    return fields;
}

// Counted from the end, because user names with spaces occur.
std::optional<sdp_version> version_of(const sdp_layout& layout) {
    constexpr std::size_t fields_from_version = 4;
    const auto* origin = layout.session.first('o');
    const auto fields = origin == nullptr ? std::vector<std::string_view>() : fields_of(*origin);
    if (fields.size() <= fields_from_version) {
        return std::nullopt;
    }
    const auto digits = fields[fields.size() - fields_from_version];
    const auto value = parse_decimal<std::uint64_t>(digits);
    return value && *value <= INT64_MAX ? std::optional(sdp_version{digits, *value}) : std::nullopt;
}

sdp_attribute_text attribute_of(const sdp_line& line) {
    if (line.type != 'a') {
        return {};
    }
    auto rest = line.value;
    const auto name = take_until(rest, ":");
    return {trimmed(name), trimmed(rest.substr(rest.empty() ? 0 : 1))};
}

std::vector<std::string_view> source_ports_of(const sdp_line& line) {
    auto [attribute, rest] = attribute_of(line);
    if (!equals_ignoring_case(attribute, "fmtp") ||
        !equals_ignoring_case(take_until(rest, "; \t"), "MCDATA")) {
        return {};
    }
    std::vector<std::string_view> ports;
    while (!rest.empty()) {
        // Each turn starts on the separator that ended the last.
        rest.remove_prefix(1);
        const auto name = take_until(rest, "=;, \t");
        const bool is_source_port = equals_ignoring_case(name, "mcdata-ipconn-s-port") ||
                                    equals_ignoring_case(name, "mcdata-ipconn-sport");
        if (is_source_port && trimmed(rest).starts_with('=')) {
            rest = trimmed(trimmed(rest).substr(1));
            if (const auto value = take_until(rest, ";, \t"); !value.empty()) {
                ports.push_back(value);
            }
        }
    }
    return ports;
}

}  // namespace mcrelay::body
