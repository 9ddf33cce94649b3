#pragma once

#include <cstddef>

// Together these bound the time and memory that one input can take.
namespace mcrelay::body {

constexpr std::size_t max_input_bytes = std::size_t{64} * 1024;
// Counted over all levels of nesting.
constexpr std::size_t max_parts = 32;
constexpr std::size_t max_multipart_depth = 4;
constexpr std::size_t max_headers = 256;
constexpr std::size_t max_media_lines = 16;
constexpr std::size_t max_xml_depth = 32;
constexpr std::size_t max_xml_attributes = 64;

// osip takes quadratic time over the parameters of a header and the lines of an SDP.
constexpr std::size_t max_header_bytes = 2048;
constexpr std::size_t max_sdp_lines = 1024;

}  // namespace mcrelay::body
