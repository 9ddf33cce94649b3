#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <string_view>
#include <vector>

#include "common/config.hpp"
#include "common/rules.hpp"

namespace mcrelay::dataplane::msrp {

// docs/messages.md explains both lists.
enum class refusal : std::uint8_t {
    malformed,
    no_session,
    bound_elsewhere,
    unknown_method,
    untrusted,
    not_attached,
    not_allowed,
    no_receiver,
    too_many_messages,
    gate_closed,
    time_limit,
    volume_limit,
    message_size,
    stopped,
    allowance,
};
inline constexpr std::array<std::string_view, 15> refusal_names{
    "malformed",    "no_session",   "bound_elsewhere", "unknown_method",    "untrusted",
    "not_attached", "not_allowed",  "no_receiver",     "too_many_messages", "gate_closed",
    "time_limit",   "volume_limit", "message_size",    "stopped",           "allowance"};
static_assert(refusal_names.size() == static_cast<std::size_t>(refusal::allowance) + 1);

enum class close_reason : std::uint8_t {
    hung_up,
    unbound,
    trickle,
    stalled,
    oversized_head,
    not_msrp,
    tls_failed,
    ice_failed,
    crowded,
    standby,
    unresolved,
};
inline constexpr std::array<std::string_view, 11> close_reason_names{
    "hung_up",    "unbound",    "trickle", "stalled", "oversized_head", "not_msrp",
    "tls_failed", "ice_failed", "crowded", "standby", "unresolved"};
static_assert(close_reason_names.size() == static_cast<std::size_t>(close_reason::unresolved) + 1);

struct message_counters {
    std::uint64_t connections = 0;
    std::uint64_t messages = 0;
    byte_count bytes = 0;
    std::uint64_t undelivered = 0;
    std::array<std::uint64_t, refusal_names.size()> refused{};
    std::array<std::uint64_t, close_reason_names.size()> closed{};
};

struct member;

// What every part of the message relay shares. It all runs on the dataplane's control thread.
struct context {
    const msrp_config& settings;
    const priority_config& priority;
    unsigned warn_percent = 0;
    // Set on each way in.
    instant now{};
    bool is_standby = false;
    message_counters counters;
    std::vector<session_event> events;
    // The sessions whose meters have crossed a limit.
    std::vector<session_id> crossed;
    // Those who have missed a message since their last event.
    std::vector<std::shared_ptr<member>> missed;
};

}  // namespace mcrelay::dataplane::msrp
