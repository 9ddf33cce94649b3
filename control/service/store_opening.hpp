#pragma once

#include <optional>
#include <vector>

#include "control/session/session_book.hpp"
#include "control/store/witness.hpp"

namespace mcrelay::control {

struct opened_store {
    store::bookmark mark;
    // The numbers that the events have just skipped.
    std::optional<store::gap> jump;
    // Their rows are out of date.
    std::vector<session_id> changed;
    // The dataplane may have sessions that the store lacks, and lack some that it has.
    bool awaits_recovery = false;
};

// Fills the book with the store's events and sessions. Throws if the store cannot be read.
opened_store open_store(store::database& file, const store::witness& evidence, const config& settings,
                        session_book& book);

}  // namespace mcrelay::control
