#include "control/body/description.hpp"

#include <algorithm>

namespace mcrelay::body {

std::optional<ip_address> media_address(const description& contents) {
    for (const auto& line : contents.media) {
        if (line.kind != media_kind::other && line.address && line.address->is_routable_unicast()) {
            return line.address;
        }
    }
    return std::nullopt;
}

bool uses_tls(const description& contents) {
    return std::ranges::any_of(contents.media, [](const media_line& line) { return line.msrp.tls; });
}

}  // namespace mcrelay::body
