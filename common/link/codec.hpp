#pragma once

#include <cstdint>
#include <string>

#include "common/config.hpp"
#include "common/link.pb.h"
#include "common/rules.hpp"

namespace mcrelay::link {

// Rises only if a message changes its meaning.
constexpr std::uint32_t protocol_version = 3;

// The part of the configuration that would misroute packets if the daemons disagreed on it.
std::string shared_settings(const config& settings);

void encode(const session_rules& rules, Rules& message);
void encode(const session_usage& usage, Usage& message);
void encode(const session_report& report, Report& message);
void encode(const session_event& event, Event& message);
void encode(const message_rules& rules, MessageRules& message);
void encode(const member_report& report, MemberReport& message);

// Each throws error_kind::invalid_input for a message that no daemon would send.
session_rules decode(const Rules& message);
session_usage decode(const Usage& message);
session_report decode(const Report& message);
session_event decode(const Event& message);
message_rules decode(const MessageRules& message);
member_report decode(const MemberReport& message);
ip_address decode_address(const std::string& bytes);

}  // namespace mcrelay::link
