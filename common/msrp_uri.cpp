#include "common/msrp_uri.hpp"

#include <algorithm>
#include <cctype>

#include <fmt/core.h>

#include "common/text.hpp"

namespace mcrelay {
namespace {

constexpr std::string_view blanks = " \t";

std::string_view take_before(std::string_view& rest, char separator) {
    const auto taken = rest.substr(0, rest.find(separator));
    rest.remove_prefix(std::min(rest.size(), taken.size() + 1));
    return taken;
}

bool read_authority(std::string_view authority, msrp_uri& uri) {
    const auto colon = authority.rfind(':');
    if (colon != std::string_view::npos && !authority.ends_with(']')) {
        uri.port = parse_decimal<std::uint16_t>(authority.substr(colon + 1));
        if (!uri.port) {
            return false;
        }
        authority = authority.substr(0, colon);
    }
    const bool has_brackets = authority.starts_with('[') && authority.ends_with(']');
    uri.host = has_brackets ? authority.substr(1, authority.size() - 2) : authority;
    return !uri.host.empty() && (has_brackets || uri.host.find_first_of(":[]") == std::string_view::npos);
}

std::string percent_decoded(std::string_view text) {
    std::string decoded;
    for (std::size_t at = 0; at < text.size(); ++at) {
        unsigned char byte = 0;
        const char* digits = text.data() + at + 1;
        const bool is_escape = text[at] == '%' && at + 2 < text.size() &&
                               std::from_chars(digits, digits + 2, byte, 16).ptr == digits + 2;
        decoded += is_escape ? static_cast<char>(byte) : text[at];
        at += is_escape ? 2 : 0;
    }
    return decoded;
}

bool is_same_host(std::string_view one, std::string_view other) {
    if (equals_ignoring_case(percent_decoded(one), percent_decoded(other))) {
        return true;
    }
    const auto address = ip_address::parse(one);
    return address && address == ip_address::parse(other);
}

}  // namespace

std::optional<msrp_uri> msrp_uri::parse(std::string_view text) {
    if (std::ranges::any_of(text, [](unsigned char letter) { return letter <= ' ' || letter > '~'; })) {
        return std::nullopt;
    }
    const auto scheme = take_before(text, ':');
    msrp_uri uri{.is_secure = equals_ignoring_case(scheme, "msrps")};
    if (!(uri.is_secure || equals_ignoring_case(scheme, "msrp")) || !text.starts_with("//")) {
        return std::nullopt;
    }
    text.remove_prefix(2);
    if (const auto at = text.substr(0, text.find('/')).rfind('@'); at != std::string_view::npos) {
        text.remove_prefix(at + 1);
    }
    uri.session = take_before(text, ';');
    const auto authority = take_before(uri.session, '/');
    uri.transport = take_before(text, ';');
    return read_authority(authority, uri) && !uri.transport.empty() ? std::optional(uri) : std::nullopt;
}

bool msrp_uri::operator==(const msrp_uri& other) const {
    return session == other.session && port == other.port && is_secure == other.is_secure &&
           equals_ignoring_case(transport, other.transport) && is_same_host(host, other.host);
}

std::string make_msrp_uri(bool is_secure, const ip_endpoint& place, std::string_view session) {
    return fmt::format("{}://{}/{};tcp", is_secure ? "msrps" : "msrp", place.to_string(), session);
}

std::string_view first_uri(std::string_view path) {
    return {path.begin(), std::ranges::find_if(path, [](char each) { return each == ' ' || each == '\t'; })};
}

std::string_view take_uri(std::string_view& path) {
    const auto uri = first_uri(path);
    path = trimmed(path.substr(uri.size()));
    return uri;
}

std::string_view last_uri(std::string_view path) {
    return path.substr(path.find_last_of(blanks) + 1);
}

std::string_view session_of(std::string_view path) {
    return msrp_uri::parse(first_uri(path)).value_or(msrp_uri{}).session;
}

std::string_view host_name_of(std::string_view path) {
    constexpr std::size_t longest_host_name = 253;
    const auto host = msrp_uri::parse(first_uri(path)).value_or(msrp_uri{}).host;
    const bool is_name =
        host.size() <= longest_host_name && !host.starts_with('.') &&
        std::ranges::all_of(host, [](unsigned char letter) {
            return std::isalnum(letter) != 0 || letter == '-' || letter == '.' || letter == '_';
        });
    return is_name && !ip_address::parse(host) ? host : std::string_view();
}

bool is_same_path(std::string_view one, std::string_view other) {
    while (one != other) {
        const auto uri = msrp_uri::parse(take_uri(one));
        if (!uri || uri != msrp_uri::parse(take_uri(other))) {
            return false;
        }
    }
    return true;
}

}  // namespace mcrelay
