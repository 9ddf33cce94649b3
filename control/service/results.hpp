#pragma once

#include <optional>
#include <string>
#include <vector>

#include "common/link.pb.h"
#include "control/session/session_book.hpp"

namespace mcrelay::control {

struct negotiation_reply {
    std::string body;
    session_view view;
    std::optional<std::uint32_t> relay_gre_key;
    std::vector<std::string> notices;
};

struct session_page {
    std::vector<session_view> sessions;
    // Where the next page starts after, if there is one.
    std::optional<session_id> last;
};

// Everything that status, stats and metrics show.
struct relay_state {
    // Why the relay is not ready. Only without one is `dataplane` filled in.
    std::string problem;
    // Why changes are refused, though traffic goes on.
    std::string store_problem;
    link::State dataplane;
    session_counts sessions{};
    std::size_t session_total = 0;
    std::size_t claims = 0;
    per_priority<std::uint64_t> sessions_by_priority{};
    bool is_draining = false;
    event_totals events;
    milliseconds uptime{};
};

}  // namespace mcrelay::control
