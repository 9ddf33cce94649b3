#pragma once

#include <span>

#include "control/body/description.hpp"
#include "control/body/patches.hpp"
#include "control/body/sdp_layout.hpp"

namespace mcrelay::body {

// `media` is what describe_media() made of the layout.
void rewrite_sdp(const sdp_layout& layout, std::span<const media_line> media, const edits& wanted,
                 patches& changes);

}  // namespace mcrelay::body
