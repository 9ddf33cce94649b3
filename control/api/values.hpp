#pragma once

#include "control/api/relay.pb.h"
#include "control/session/event_log.hpp"

// Enums and times, as the API has them.
namespace mcrelay::control::api {

// The API's enums are ours in the same order, after a value for "unspecified".
template <typename ApiEnum, typename Enum>
constexpr ApiEnum as(Enum value) {
    return static_cast<ApiEnum>(static_cast<int>(value) + 1);
}
static_assert(as<v1::Role>(callee) == v1::ROLE_CALLEE);
static_assert(as<v1::Transport>(transport::tcp) == v1::TRANSPORT_TCP);
static_assert(as<v1::SessionState>(session_state::ended) == v1::SESSION_STATE_ENDED);
static_assert(as<v1::SessionKind>(session_kind::pre_established) == v1::SESSION_KIND_PRE_ESTABLISHED);
static_assert(as<v1::LimitKind>(limit_kind::time) == v1::LIMIT_KIND_TIME);
static_assert(as<v1::EndReason>(end_reason::state_lost) == v1::END_REASON_STATE_LOST);
static_assert(as<v1::Priority>(priority_class::emergency) == v1::PRIORITY_EMERGENCY);
static_assert(as<v1::EventType>(event_type::link_up) == v1::EVENT_TYPE_LINK_UP);
static_assert(as<v1::MemberState>(member_state::left) == v1::MEMBER_STATE_LEFT);
static_assert(as<v1::MemberDropReason>(member_drop::leg_ended) == v1::MEMBER_DROP_REASON_LEG_ENDED);
static_assert(as<v1::CommunicationState>(communication_state::terminated) ==
              v1::COMMUNICATION_STATE_TERMINATED);

inline void encode_time(wall_time time, google::protobuf::Timestamp& message) {
    const auto seconds = std::chrono::floor<std::chrono::seconds>(time);
    message.set_seconds(seconds.time_since_epoch().count());
    message.set_nanos(
        static_cast<std::int32_t>(std::chrono::floor<milliseconds>(time - seconds).count() * 1'000'000));
}

}  // namespace mcrelay::control::api
