#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <string_view>

#include "dataplane/ledger/ledger.hpp"

// The ledger as pages of usage.proto. A record stays on its page, so only the pages that differ from
// their last reading need to be sent anywhere.
namespace mcrelay::dataplane {

struct usage_page {
    std::uint32_t number = 0;
    // Empty if nothing on it is worth keeping.
    std::string bytes;
};

// The first page with that number or a higher one.
std::optional<usage_page> read_usage_page(const ledger& source, std::uint32_t number);

// Both throw error_kind::invalid_input for a damaged page. The first adds what the ledger lacks.
void fill_from_usage_page(ledger& target, std::string_view bytes);

// The second raises the counts of the sessions that `record_of` finds, and leaves their limits' marks alone.
// It takes the parts for which `wants_part` holds, and nothing may be counting in those.
void follow_usage_page(ledger& target, std::string_view bytes,
                       const std::function<metered_session*(session_id)>& record_of,
                       const std::function<bool(session_id)>& wants_part);

}  // namespace mcrelay::dataplane
