#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "common/address.hpp"
#include "common/limits.hpp"

// The part of a session's rules and reports that is about the message relay.
namespace mcrelay {

using session_id = std::uint64_t;

struct ice_rules {
    // As in a check: the relay's fragment, a colon and the party's.
    std::string user_name;
    std::string password;

    bool operator==(const ice_rules&) const = default;
};

// A party, or the relay that it is behind, that the relay finds by looking its name up.
struct named_peer {
    std::string host;
    std::uint16_t port = 0;
    // The source for an address of the other family than the leg's, if the relay has one.
    std::optional<ip_address> other_local;

    bool operator==(const named_peer&) const = default;
};

// The MSRP session between the relay and one party.
struct message_leg_rules {
    // While it stays the same, so does what waits for the party.
    std::uint32_t id = 0;
    // The party's a=path, and the one that it was given, which starts with the relay's URI.
    std::string party_path;
    std::string shown_path;
    ip_address local;
    // Empty where the party connects, or has only a name.
    std::optional<ip_endpoint> connect_to;
    bool tls = false;
    std::vector<std::string> fingerprints;
    std::optional<ice_rules> ice;
    // Its addresses are tried before `connect_to`.
    std::optional<named_peer> connect_by_name;
    // Not 0 with a=connection:new. Each new value lets the party replace its connection once.
    std::uint32_t connection_request = 0;
    // The path in a later offer that the party has yet to answer. It follows from the offer and is not
    // stored.
    std::string offered_path;

    [[nodiscard]] bool is_dialled() const { return connect_to || connect_by_name; }
    bool operator==(const message_leg_rules&) const = default;
};

struct member_rules {
    std::uint32_t id = 0;
    std::string name;
    // A pre-established leg belongs to another session.
    session_id leg_owner = 0;
    std::uint32_t leg = 0;
    side role = caller;
    bool may_send = true;
    bool may_receive = true;
    // Rises each time that it is added, which gives a dropped member another chance.
    std::uint32_t admission = 0;
    // Its MCData ID or SIP URI. The dataplane only repeats it in reports, which can outlast the member.
    std::string user;

    bool operator==(const member_rules&) const = default;
};

// Only in a line's room are the members fixed by SDP, and so never dropped or announced.
enum class room_kind : std::uint8_t { line, one_to_one, group };

// The parties that get each other's messages.
struct room_rules {
    std::uint32_t id = 0;
    room_kind kind = room_kind::line;
    std::vector<member_rules> members;

    bool operator==(const room_rules&) const = default;
};

// A pre-established session has a leg and no room.
struct message_rules {
    std::vector<message_leg_rules> legs;
    std::vector<room_rules> rooms;

    [[nodiscard]] bool empty() const { return legs.empty() && rooms.empty(); }
    bool operator==(const message_rules&) const = default;
};

enum class member_state : std::uint8_t { waiting, connected, dropped, left };
enum class member_drop : std::uint8_t { slow, unreachable, leg_ended };

struct member_usage {
    byte_count sent_bytes = 0;
    std::uint64_t sent_messages = 0;
    byte_count received_bytes = 0;
    std::uint64_t received_messages = 0;
    std::uint64_t undelivered_messages = 0;
};

struct member_report {
    member_rules rules;
    member_usage usage;
    member_state state = member_state::waiting;
    std::optional<member_drop> drop;
    std::optional<ip_endpoint> remote;
    // It has been connected at the same time as another member.
    bool was_ready = false;
};

}  // namespace mcrelay
