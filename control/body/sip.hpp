#pragma once

#include <optional>
#include <string_view>

#include "control/body/description.hpp"
#include "control/body/headers.hpp"
#include "control/body/source.hpp"

namespace mcrelay::body {

struct sip_message {
    sip_summary summary;
    header_block headers;
    std::string_view body;
};

// Empty if the text starts with neither a request line nor a status line.
std::optional<sip_message> read_sip(const source& input, std::string_view text);

}  // namespace mcrelay::body
