#pragma once

#include <cstddef>
#include <string_view>
#include <vector>

#include "control/body/source.hpp"

namespace mcrelay::body {

// Each part with its headers. `parts_so_far` counts towards the limit, which spans nested multiparts.
std::vector<std::string_view> split_multipart(const source& input, std::string_view text,
                                              std::string_view boundary, std::size_t parts_so_far);

// Whether a line starts like a delimiter, which is all that RFC 2046 section 5.1.1 asks of a reader.
bool may_hold_delimiter(std::string_view text, std::string_view boundary);

}  // namespace mcrelay::body
