#pragma once

#include <map>
#include <string>

#include "control/session/session_book.hpp"

namespace mcrelay::control {

// By session. The dataplane has no copy of one that an earlier release stated, which leaves it empty.
using session_copies = std::map<session_id, std::string>;

// What the dataplane is to keep of a session.
std::string copy_of(const session& current);

// Brings a book whose store may be out of date in step with a dataplane that has every session. `is_active`
// is false where the usage records are another node's to write. Returns what it did, if anything.
std::string recover_sessions(session_book& book, const session_copies& copies, bool is_active);

}  // namespace mcrelay::control
