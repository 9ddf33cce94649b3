#pragma once

#include <string>
#include <string_view>

#include "control/ng/fields.hpp"
#include "control/ng/request.hpp"

// Which call a request is about.
namespace mcrelay::control::ng {

// Throws unless it is plain text, since a name ends up in logs and in the API's strings.
std::string read_name(fields& given, std::string_view name);

std::string read_call_id(fields& given);

// Sets the request's Call-ID, tags, pass and branch. With `force-answer` in `rtpp-flags`, an offer becomes an
// answer.
void read_call_names(fields& given, request& asked);

}  // namespace mcrelay::control::ng
