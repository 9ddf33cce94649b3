#pragma once

#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include "control/body/source.hpp"

// Where the lines of an SDP are in the input.
namespace mcrelay::body {

struct sdp_line {
    // In lower case.
    char type = 0;
    // After the "=", without white space at either end.
    std::string_view value;
    // The whole line, without its ending.
    std::string_view text;
    // Lines are added and removed with the ending before them, since the last may have none after it.
    std::string_view previous_ending;
};

struct sdp_section {
    // Starts with the v= or m= line. Blank lines are left out.
    std::vector<sdp_line> lines;

    [[nodiscard]] const sdp_line* first(char type) const;
};

struct sdp_layout {
    sdp_section session;
    std::vector<sdp_section> media;
};

struct sdp_attribute_text {
    std::string_view name;
    std::string_view value;
};

struct sdp_version {
    std::string_view digits;
    std::uint64_t value = 0;
};

bool starts_like_sdp(std::string_view text);
sdp_layout read_sdp_layout(const source& input, std::string_view text);

std::vector<std::string_view> fields_of(const sdp_line& line);
// Empty unless o= has a version that fits a signed 64-bit number (RFC 3264 section 5).
std::optional<sdp_version> version_of(const sdp_layout& layout);
// Empty for any line but a=.
sdp_attribute_text attribute_of(const sdp_line& line);
// The values of mcdata-ipconn-s-port, if the line is an a=fmtp:MCDATA.
std::vector<std::string_view> source_ports_of(const sdp_line& line);

}  // namespace mcrelay::body
