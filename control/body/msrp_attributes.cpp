#include "control/body/msrp_attributes.hpp"

#include <algorithm>
#include <array>

#include "common/text.hpp"
#include "common/units.hpp"
#include "control/body/source.hpp"

namespace mcrelay::body {
namespace {

constexpr auto echoed_names = std::to_array<std::string_view>(
    {"accept-types", "accept-wrapped-types", "file-selector", "file-transfer-id", "file-range"});

// Digits that overflow are a size over any limit.
std::optional<byte_count> read_size(std::string_view digits) {
    const bool is_number =
        !digits.empty() && digits.find_first_not_of("0123456789") == std::string_view::npos;
    return is_number ? std::optional(parse_decimal<byte_count>(digits).value_or(unlimited - 1))
                     : std::nullopt;
}

// RFC 5547 section 6. A quoted name may hold anything but a quotation mark.
std::optional<byte_count> size_in(std::string_view selector) {
    constexpr std::string_view label = "size:";
    for (bool is_quoted = false; !selector.empty();) {
        const auto word = take_word(selector);
        if (!is_quoted && equals_ignoring_case(word.substr(0, label.size()), label)) {
            return read_size(word.substr(label.size()));
        }
        is_quoted = is_quoted != (std::ranges::count(word, '"') % 2 == 1);
    }
    return std::nullopt;
}

std::optional<byte_count> part_of(std::optional<byte_count> size, std::string_view range) {
    const auto dash = std::min(range.find('-'), range.size());
    const auto first = read_size(range.substr(0, dash));
    auto last = read_size(range.substr(std::min(dash + 1, range.size())));
    last = last ? last : size;
    return first && last && *first >= 1 && *first <= *last ? *last - *first + 1 : size;
}

// One that can open a connection to a passive candidate (RFC 6544 section 4.5).
bool can_connect(std::string_view candidate) {
    take_word(candidate);
    if (take_word(candidate) != "1" || !equals_ignoring_case(take_word(candidate), "TCP")) {
        return false;
    }
    while (!candidate.empty() && !equals_ignoring_case(take_word(candidate), "tcptype")) {
    }
    const auto type = take_word(candidate);
    return equals_ignoring_case(type, "active") || equals_ignoring_case(type, "so");
}

void read_inheritable(const osip::section& section, msrp_details& details) {
    std::vector<std::string> fingerprints;
    for (const auto& [name, value] : section.attributes) {
        if (equals_ignoring_case(name, "fingerprint")) {
            fingerprints.push_back(value);
        } else if (equals_ignoring_case(name, "ice-ufrag")) {
            details.ice_name = value;
        } else if (equals_ignoring_case(name, "ice-pwd")) {
            details.ice_password = value;
        } else if (equals_ignoring_case(name, "ice-lite")) {
            details.is_ice_lite = true;
        }
    }
    if (!fingerprints.empty()) {
        details.fingerprints = std::move(fingerprints);
    }
}

}  // namespace

void read_msrp_attributes(const osip::section& session, const osip::section& own, media_line& media) {
    auto& details = media.msrp;
    details.tls = equals_ignoring_case(own.protocol, "TCP/TLS/MSRP");
    read_inheritable(session, details);
    read_inheritable(own, details);
    std::string_view file_range;
    for (const auto& attribute : own.attributes) {
        const auto is = [&](std::string_view name) { return equals_ignoring_case(attribute.name, name); };
        if (is("msrp-cema")) {
            media.cema = true;
        } else if (is("path") && media.path.empty()) {
            media.path = attribute.value;
        } else if (is("candidate")) {
            details.has_usable_candidate = details.has_usable_candidate || can_connect(attribute.value);
        } else if (is("file-selector")) {
            details.file_size = std::max(details.file_size, size_in(attribute.value));
        } else if (is("file-range")) {
            file_range = attribute.value;
        }
        if (std::ranges::any_of(echoed_names, is)) {
            details.echoed.push_back(attribute.name + (attribute.value.empty() ? "" : ":") + attribute.value);
        }
    }
    details.transfer_size = part_of(details.file_size, file_range);
}

}  // namespace mcrelay::body
