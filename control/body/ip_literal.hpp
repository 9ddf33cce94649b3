#pragma once

#include <optional>
#include <string_view>

#include "common/address.hpp"

// Telling addresses from other text.
namespace mcrelay::body {

// Also takes an IPv6 address in brackets, which some stacks write in a c= line.
std::optional<ip_address> parse_connection_address(std::string_view text);

// False for what can only be a mistyped address, such as 192.0.2.300.
bool is_host_name(std::string_view text);

// Anywhere in the text. Certificate fingerprints and file hashes do not count.
bool holds_ip_literal(std::string_view text);

}  // namespace mcrelay::body
