#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "common/address.hpp"

namespace mcrelay {

// RFC 4975 section 6. The views are into the text that was parsed.
struct msrp_uri {
    bool is_secure = false;
    // Without user information, or the brackets of an IPv6 address.
    std::string_view host;
    std::optional<std::uint16_t> port;
    std::string_view session;
    std::string_view transport;

    static std::optional<msrp_uri> parse(std::string_view text);

    // By section 6.1: only the session id has a letter case.
    bool operator==(const msrp_uri& other) const;
};

std::string make_msrp_uri(bool is_secure, const ip_endpoint& place, std::string_view session);

// A path is URIs with white space between them, and none at either end.
std::string_view take_uri(std::string_view& path);
std::string_view first_uri(std::string_view path);
std::string_view last_uri(std::string_view path);
// Of the first URI. Empty if that is malformed.
std::string_view session_of(std::string_view path);
// Of the first URI. Empty if its host is an address, or not a name that the DNS could hold.
std::string_view host_name_of(std::string_view path);
bool is_same_path(std::string_view one, std::string_view other);

}  // namespace mcrelay
