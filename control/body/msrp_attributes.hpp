#pragma once

#include "control/body/description.hpp"
#include "control/body/osip.hpp"

namespace mcrelay::body {

// Values are taken as they are written. Whoever relies on one checks it.
void read_msrp_attributes(const osip::section& session, const osip::section& own, media_line& media);

}  // namespace mcrelay::body
