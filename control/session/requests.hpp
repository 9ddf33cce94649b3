#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "common/config.hpp"
#include "common/local_addresses.hpp"
#include "common/rules.hpp"

// What the SIP side can ask for, whichever protocol it asks in. An empty optional keeps what there is.
namespace mcrelay::control {

enum class session_state : std::uint8_t { offered, active, blocked, ended };

struct session_ref {
    std::string call_id;
    std::string from_tag;
    std::string to_tag;
    std::string pass;
    // The Via branch of the SIP transaction, where a proxy forks.
    std::string branch;
};

struct limit_changes {
    std::optional<byte_count> bytes;
    per_side<std::optional<byte_count>> bytes_from;
    std::optional<std::uint64_t> time_ms;
    std::optional<byte_count> message_bytes;
    std::optional<std::uint64_t> rate;
    per_side<std::optional<std::uint64_t>> rate_from;
};

struct party_options {
    std::string interface;
    std::optional<transport> format;
    std::optional<ip_family> family;
    std::optional<latching> latch;
    std::optional<ip_address> signalling_address;
    std::optional<ip_address> expected_address;
    std::optional<bool> hide_topology;
    std::string user;
};

struct negotiation_request {
    session_ref ref;
    std::string body;
    std::string content_type;
    limit_changes limits;
    std::optional<priority_class> priority;
    // The values of the Resource-Priority header.
    std::string resource_priority;
    // Of the party that answers or joins. An offer has both users in its parties' options.
    std::string user;
};

struct offer_request : negotiation_request {
    party_options offerer;
    party_options answerer;
    std::optional<port_policy> ports;
    bool starts_group = false;
};

struct answer_request : negotiation_request {
    std::optional<std::uint32_t> gre_key;
    std::optional<std::uint32_t> relay_gre_key;
    bool is_final = false;
    std::optional<ip_address> signalling_address;
};

struct member_request : negotiation_request {
    std::string member;
    bool starts_group = false;
};

// It has no body.
struct attach_request : negotiation_request {
    session_ref leg;
    std::string member;
    bool starts_group = false;
};

// Empty parts match every session.
struct session_filter {
    std::string user;
    std::optional<ip_prefix> address;
    std::optional<session_state> state;
    std::optional<priority_class> priority;
};

// Throws for a value that is neither unlimited nor within the stated largest.
void change_limits(session_limits& limits, const limit_changes& changes);

}  // namespace mcrelay::control
