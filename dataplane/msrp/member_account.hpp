#pragma once

#include <cstdint>
#include <optional>

#include "common/message_rules.hpp"

namespace mcrelay::dataplane::msrp {

// What is known of a member beyond its rules and its connection.
struct member_account {
    member_usage usage;
    // The one that the rest is about.
    std::uint32_t admission = 0;
    std::optional<member_drop> drop;
    bool has_joined = false;
    bool has_connected = false;
    bool was_ready = false;

    // As it is without a connection.
    [[nodiscard]] member_report report(const member_rules& rules) const {
        return {.rules = rules,
                .usage = usage,
                .state = drop ? member_state::dropped : member_state::waiting,
                .drop = drop,
                .was_ready = was_ready};
    }
};

}  // namespace mcrelay::dataplane::msrp
