#pragma once

#include <span>

#include "control/body/description.hpp"
#include "control/body/patches.hpp"
#include "control/body/sdp_layout.hpp"

namespace mcrelay::body {

// `media` is what describe_media() made of the layout.
void rewrite_sdp(const sdp_layout& layout, std::span<const media_line> media, const edits& wanted,
                 patches& changes);

// A party may ignore an SDP whose version it has seen (RFC 3264 section 8). So the version rises if the
// author's has stayed and `changes`, which must hold those of this SDP alone, differ from the last ones.
void raise_version(const sdp_layout& layout, sdp_history& sent, patches& changes);

}  // namespace mcrelay::body
