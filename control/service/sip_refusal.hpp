#pragma once

#include <string>
#include <string_view>

#include "common/error.hpp"

namespace mcrelay::control {

// The response that the SIP server should send for an error.
struct sip_refusal {
    unsigned status = 0;
    std::string_view reason;
    // The text of a Warning header, with its code (TS 24.282 clause 4.9.2). Empty where none applies.
    std::string warning;
    unsigned retry_after_seconds = 0;
};

sip_refusal sip_refusal_for(const error& failure);

}  // namespace mcrelay::control
