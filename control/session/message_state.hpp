#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "common/message_rules.hpp"
#include "control/body/description.hpp"

// What a session knows of the lines and parties that go through the message relay.
namespace mcrelay::control {

// One party's side of an MSRP line, from its SDP.
struct message_party {
    std::string path;
    std::vector<std::string> fingerprints;
    // Empty where the SDP names no address.
    std::optional<ip_endpoint> listens_at;
    body::tcp_setup setup = body::tcp_setup::unspecified;
    bool tls = false;
    bool cema = false;
    bool sends = true;
    bool receives = true;
    std::optional<named_peer> listens_by_name;
    // As in message_leg_rules.
    std::uint32_t connection_request = 0;
};

// The relay's side of a leg.
struct relay_end {
    ip_address local;
    // What SDP calls it.
    ip_endpoint advertised;
    // The session id of its URI.
    std::string token;
};

struct offered_message {
    message_party offerer;
    // The offerer's has no token: each fork's answer gives it one.
    per_side<relay_end> ends;
    // As the answerer was given it.
    std::string shown_path;
    std::uint8_t position = 0;
    bool hides_answerer = false;
};

// An answered line.
struct message_stream {
    std::uint32_t id = 0;
    per_side<message_leg_rules> legs;
    per_side<relay_end> ends;
    per_side<bool> may_send{};
    per_side<bool> cema{};
    std::uint8_t position = 0;
};

// A position in a session's list of branches.
using branch_number = std::uint16_t;

struct hosted_member {
    member_rules rules;
    // Empty for a pre-established leg, which its own session has.
    std::optional<message_leg_rules> leg;
    relay_end end;
    bool cema = false;
    // Of the relay's own answer, which must rise when that changes.
    std::uint32_t version = 0;
    std::size_t answer_digest = 0;
    // Of this member's answers, as the inviter gets them.
    body::sdp_history sent_to_inviter;
    // Of the invitation that it answered.
    branch_number branch = 0;
};

// An offer of the relay's that any number of parties may answer.
struct invitation {
    relay_end end;
    bool tls = false;
};

enum class hosting_kind : std::uint8_t { one_to_one, group, pre_established };

// A session in which the relay is the far end of every leg, so that parties come and go singly.
struct hosting {
    hosting_kind kind = hosting_kind::group;
    std::vector<hosted_member> members;
    std::optional<invitation> invited;
    // False while a group's offer has no answer.
    bool is_live = false;
    bool has_had_attached = false;
    body::sdp_history sent_to_invited;
    // Of the relay's own offer, which must rise when that changes.
    std::uint32_t offer_version = 0;
    std::size_t offer_digest = 0;
};

}  // namespace mcrelay::control
