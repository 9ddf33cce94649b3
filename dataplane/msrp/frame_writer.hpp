#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "common/message_rules.hpp"
#include "dataplane/msrp/frame_head.hpp"
#include "dataplane/msrp/output.hpp"

// Each function appends one frame. Requests go from the path that a leg's party was shown to its own.
namespace mcrelay::dataplane::msrp {

// Unpredictable, so that no sender can put an end-line of the relay's into a body.
using transaction_id = std::uint64_t;

// Empty for one that the relay cannot have made.
std::optional<transaction_id> parse_transaction(std::string_view text);

struct outgoing_chunk {
    std::string_view message_id;
    // `last` is not used.
    byte_range range;
    // Whole lines, with Content-Type last.
    std::string_view headers;
    char flag = '$';
};

transaction_id write_send(output& out, const message_leg_rules& leg, const outgoing_chunk& chunk,
                          std::string_view body);
// Without a body, which is not the same as with an empty one.
transaction_id write_bodiless(std::string& out, const message_leg_rules& leg, const outgoing_chunk& chunk);
// The SEND without content that binds a connection.
void write_greeting(std::string& out, const message_leg_rules& leg);
void write_report(std::string& out, const message_leg_rules& leg, std::string_view message_id,
                  const byte_range& range, status_code status);
void write_response(std::string& out, const frame_head& request, status_code status,
                    std::string_view comment);

}  // namespace mcrelay::dataplane::msrp
