#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "common/address.hpp"
#include "common/limits.hpp"
#include "common/message_rules.hpp"
#include "common/units.hpp"

// What mcrelayd tells the dataplane about a session, and what it hears back.
namespace mcrelay {

enum class transport : std::uint8_t { keyed_gre, gre_in_udp, tcp };

// Lets the first valid packet fix where a party behind a NAT is.
struct latch_rules {
    // Unspecified accepts any address.
    ip_address source;
    // A new value reopens the latch.
    std::uint32_t epoch = 0;

    bool operator==(const latch_rules&) const = default;
};

// The path between the relay and one party.
struct leg_rules {
    ip_address local;
    ip_address remote;
    std::uint32_t gre_key = 0;
    std::uint16_t local_port = 0;
    std::uint16_t remote_port = 0;
    // The only UDP source port accepted, or 0 for any.
    std::uint16_t source_port = 0;
    transport carrier = transport::keyed_gre;
    // Use the local address's own interface, even where another has a better route.
    bool pinned = false;
    bool may_send = true;
    std::optional<latch_rules> latch;

    bool operator==(const leg_rules&) const = default;
};

// One media line of one fork.
struct flow_rules {
    // While it stays the same, so do the TCP connection and what the legs have learned.
    std::uint32_t id = 0;
    per_side<leg_rules> legs;
    // For TCP, the side that may open the connection.
    side connecting = caller;
    // For TCP, a new value lets a SYN replace the connection if that is dead.
    std::uint16_t exchange = 0;

    bool operator==(const flow_rules&) const = default;
};

// Always stated whole, so that stating it again changes nothing.
struct session_rules {
    session_id id = 0;
    std::vector<flow_rules> flows;
    message_rules messages;
    session_limits limits;
    per_side<bool> gate_closed{};
    priority_class priority = priority_class::normal;
    std::uint64_t idle_ms = unlimited;
    std::uint64_t grace_ms = unlimited;

    bool operator==(const session_rules&) const = default;
};

enum class limit_kind : std::uint8_t { volume, volume_from_caller, volume_from_callee, time };
inline constexpr std::array<limit_kind, 4> all_limit_kinds{limit_kind::volume, limit_kind::volume_from_caller,
                                                           limit_kind::volume_from_callee, limit_kind::time};

constexpr limit_kind volume_from(side sender) {
    return sender == caller ? limit_kind::volume_from_caller : limit_kind::volume_from_callee;
}

// One bit for each limit_kind.
using limit_set = std::uint8_t;

constexpr limit_set bit_of(limit_kind kind) {
    return static_cast<limit_set>(1U << static_cast<unsigned>(kind));
}

// One closed direction leaves the session open for the other.
constexpr bool stops_both_directions(limit_set reached) {
    constexpr limit_set directions = bit_of(volume_from(caller)) | bit_of(volume_from(callee));
    return (reached & ~directions) != 0 || (reached & directions) == directions;
}

struct session_usage {
    per_side<byte_count> bytes_from{};
    per_side<std::uint64_t> packets_from{};
    std::uint64_t time_ms = 0;
    limit_set reached = 0;
    limit_set near = 0;
    // When its time began, in milliseconds since 1970. Only a reboot or another host goes by this.
    std::uint64_t started_unix_ms = 0;

    [[nodiscard]] byte_count bytes() const { return bytes_from[caller] + bytes_from[callee]; }
};

struct leg_report {
    std::optional<ip_endpoint> latched;
    std::uint16_t mtu = 0;
    std::uint64_t icmp_errors = 0;
};

struct flow_report {
    std::uint32_t id = 0;
    per_side<leg_report> legs;
};

struct session_report {
    session_id id = 0;
    session_usage usage;
    std::vector<flow_report> flows;
    std::vector<member_report> members;
};

enum class end_reason : std::uint8_t {
    deleted,
    volume_limit,
    time_limit,
    idle,
    unanswered,
    refused,
    dataplane_lost,
    preempted,
    failover,
    // Only mcrelayd gives this one.
    state_lost,
};

enum class event_type : std::uint8_t {
    limit_near,
    limit_reached,
    ended,
    member_joined,
    member_ready,
    member_dropped,
    member_left,
    delivery_failed,
    leg_connected,
    leg_disconnected,
    // These two are about a port, and no session.
    link_down,
    link_up,
};

constexpr bool is_about_a_limit(event_type type) {
    return type == event_type::limit_near || type == event_type::limit_reached;
}

// A long backlog may lose only the events that a client can repeat without end.
constexpr bool may_be_dropped(event_type type) {
    switch (type) {
    case event_type::delivery_failed:
    case event_type::leg_connected:
    case event_type::leg_disconnected:
        return true;
    case event_type::limit_near:
    case event_type::limit_reached:
    case event_type::ended:
    case event_type::member_joined:
    case event_type::member_ready:
    case event_type::member_dropped:
    case event_type::member_left:
    case event_type::link_down:
    case event_type::link_up:
        break;
    }
    return false;
}

struct session_event {
    session_id id = 0;
    event_type type = event_type::ended;
    limit_kind limit = limit_kind::volume;
    end_reason reason = end_reason::deleted;
    session_usage usage;
    // The one that it is about, or at the end all of them.
    std::vector<member_report> members;
};

}  // namespace mcrelay
