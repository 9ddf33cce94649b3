#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "common/config_changes.hpp"
#include "common/config_warnings.hpp"
#include "common/link.pb.h"
#include "control/session/address_plan.hpp"
#include "control/session/session_book.hpp"
#include "control/store/database.hpp"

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

struct usage_query {
    std::uint64_t after_sequence = 0;
    // To the millisecond, as the API shows times. The second is not included.
    std::chrono::sys_time<milliseconds> since = std::chrono::sys_time<milliseconds>::min();
    std::chrono::sys_time<milliseconds> until = std::chrono::sys_time<milliseconds>::max();
    std::size_t most = 0;
    bool is_first_page = true;
};

struct usage_page {
    std::vector<logged_event> endings;
    // Where the next page starts after, if there is one.
    std::optional<std::uint64_t> last;
    // Why records that were asked for may be missing.
    std::vector<std::string> notices;
};

struct restart_preview {
    std::size_t sessions = 0;
    std::size_t ending_sessions = 0;
};

struct reload_report {
    config_changes control;
    restart_preview restart;
    // Empty if it could not be asked.
    std::optional<config_changes> dataplane;
    std::vector<config_warning> warnings;
};

struct diagnosis {
    session_view view;
    std::vector<link::Fault> faults;
};

struct rate_query {
    milliseconds interval{};
    std::size_t most = 0;
    bool by_packets = false;
    std::function<bool()> is_cancelled;
};

struct session_rate {
    session_id id = 0;
    double packets_per_second = 0;
    double bytes_per_second = 0;
};

struct rate_report {
    link::State before;
    link::State after;
    instant::duration elapsed{};
    std::size_t sessions = 0;
    std::size_t busy_sessions = 0;
    std::vector<std::pair<session_view, session_rate>> busiest;
};

struct pair_state {
    // It stood down by itself, and has been neither promoted nor demoted since.
    bool is_fenced = false;
    bool is_other_active = false;
    // Why this node and Redis are not in step.
    std::string problem;
};

// Everything that status, stats and metrics show.
struct relay_state {
    // Why the relay is not ready. Only without one is `dataplane` filled in.
    std::string problem;
    // Which port, address or route the dataplane cannot bring back.
    std::string network_problem;
    // Why changes are refused, though traffic goes on.
    std::string store_problem;
    // What has gone missing since mcrelayd started.
    std::vector<std::string> losses;
    link::State dataplane;
    session_counts sessions{};
    std::size_t session_total = 0;
    std::size_t claims = 0;
    per_priority<std::uint64_t> sessions_by_priority{};
    bool is_draining = false;
    bool is_standby = false;
    // Only with Redis.
    std::optional<pair_state> pair;
    bool has_refused_reload = false;
    event_totals events;
    milliseconds uptime{};
};

}  // namespace mcrelay::control
