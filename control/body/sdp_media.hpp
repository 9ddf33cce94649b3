#pragma once

#include <vector>

#include "control/body/description.hpp"
#include "control/body/sdp_layout.hpp"
#include "control/body/source.hpp"

namespace mcrelay::body {

// One entry for each m= line. Refuses the ports and addresses that the relay could not work with.
std::vector<media_line> describe_media(const source& input, const sdp_layout& layout);

}  // namespace mcrelay::body
