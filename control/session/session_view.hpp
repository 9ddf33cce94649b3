#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "control/session/requests.hpp"
#include "control/session/session.hpp"

// Sessions as the outside sees them.
namespace mcrelay::control {

enum class session_kind : std::uint8_t {
    none,
    tunnel,
    msrp_splice,
    mixed,
    msrp_relay,
    group,
    pre_established
};

inline constexpr std::array<std::string_view, 3> live_state_names{"offered", "active", "blocked"};
inline constexpr std::array<std::string_view, 7> session_kind_names{
    "none", "tunnel", "msrp_splice", "mixed", "msrp_relay", "group", "pre_established"};
inline constexpr std::array<std::string_view, 4> limit_kind_names{"volume", "volume_from_caller",
                                                                  "volume_from_callee", "time"};
inline constexpr std::array<std::string_view, 10> end_reason_names{
    "deleted", "volume_limit",   "time_limit", "idle",     "unanswered",
    "refused", "dataplane_lost", "preempted",  "failover", "state_lost"};
inline constexpr std::array<std::string_view, 3> member_drop_names{"slow", "unreachable", "leg_ended"};

struct media_view {
    std::string callee_tag;
    stream media;
    per_side<leg_report> legs;
};

// Once ended, and without its media, this is the usage record.
struct session_view {
    session_id id = 0;
    session_ref names;
    wall_time created_at;
    session_limits limits;
    session_usage usage;
    std::vector<media_view> media;
    std::vector<member_report> members;
    std::string attached_to;
    per_side<bool> gate_closed{};
    session_state state = session_state::offered;
    session_kind kind = session_kind::none;
    priority_class priority = priority_class::normal;
    std::optional<end_reason> reason;
    bool offer_pending = false;
    per_side<std::string> users;
    // It has ended, and only the dataplane, which is away, knows all that it carried.
    bool usage_pending = false;
};

session_state state_of(const session& current, limit_set reached);
session_kind kind_of(const session& current);
bool has_splice(const session& current);

session_view summary_of(const session& current, const session_usage& usage);
session_view usage_record_of(const session& current, const session_usage& usage, end_reason reason);
session_view view_of(const session& current, const session_report& report);

}  // namespace mcrelay::control
