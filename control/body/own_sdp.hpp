#pragma once

#include <cstdint>
#include <string>

#include "control/body/description.hpp"

// The SDP that the relay writes whole, where it is the far end of a leg itself.
namespace mcrelay::body {

struct own_line {
    ip_endpoint place;
    msrp_edit attributes;
    bool tls = false;
    // Both empty without ICE.
    std::string ice_name;
    std::string ice_password;
    // For the o= line.
    std::uint64_t session = 0;
    std::uint32_t version = 0;
};

std::string compose_offer(const own_line& line);
// Accepts the line at that position and refuses the others.
std::string compose_answer(const description& offer, std::size_t position, const own_line& line);

// The attribute lines of an edit after a=path, each with `ending` before it.
std::string attribute_lines(const msrp_edit& edit, std::string_view ending);

}  // namespace mcrelay::body
