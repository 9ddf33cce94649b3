#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "common/boxed.hpp"
#include "common/config.hpp"
#include "common/rules.hpp"
#include "control/body/description.hpp"
#include "control/session/claims.hpp"
#include "control/session/message_state.hpp"

namespace mcrelay::control {

using wall_time = std::chrono::system_clock::time_point;

// What the SIP side has said about one party.
struct party_settings {
    // Unspecified until given.
    ip_address signalling_address;
    std::optional<interface_index> interface;
    std::optional<transport> format;
    std::optional<ip_family> family;
    latching latch = latching::off;
    bool hide_topology = false;
};

// One party's side of a media line, from its SDP.
struct party_media {
    // Unspecified on hold.
    ip_address address;
    // Changes with a=path, which is how MSRP asks for a new connection.
    std::uint32_t path_digest = 0;
    std::uint16_t port = 0;
    std::uint16_t source_port = 0;
    bool sends = true;
    bool receives = true;
    // Not 0 with a=connection:new. It follows the SDP's version, so an unchanged SDP asks for nothing.
    std::uint8_t connection_request = 0;
};

// A media line that the relay has put its own address in.
struct offered_line {
    party_media offerer;
    // Keeps the answerer's port until the answer, unless a stream already has it.
    std::optional<claim> reserved;
    std::uint16_t answerer_port = 0;
    local_index offerer_local = 0;
    local_index answerer_local = 0;
    std::uint8_t position = 0;
    body::media_kind kind = body::media_kind::tunnel;
    // A party that uses GRE-in-UDP has set its port to 0, which no answer can undo.
    bool withdrawn = false;
};

// It outlives its answer, since that may be repeated or come from another fork.
struct offer {
    std::vector<offered_line> lines;
    std::vector<offered_message> messages;
    instant expires;
    // Counts the session's offers. Each one reopens the latches.
    std::uint32_t number = 0;
    std::uint8_t line_count = 0;
    side offerer = caller;
    // The address that topology hiding shows each party.
    per_side<local_index> facing{};
    bool answered = false;
    // The class before it and the one that it asked for, since a refusal takes that back.
    priority_class priority_before = priority_class::normal;
    priority_class priority = priority_class::normal;
    // Of an offer that named no dialog. Each dialog that answers it goes on from here.
    body::sdp_history sent;
};

// An answered media line.
struct stream {
    flow_rules flow;
    per_side<std::uint32_t> path_digests{};
    per_side<std::uint8_t> connection_requests{};
    std::uint8_t position = 0;

    // False while a party has been on hold from the start.
    [[nodiscard]] bool has_both_addresses() const {
        return !flow.legs[caller].remote.is_unspecified() && !flow.legs[callee].remote.is_unspecified();
    }
};

// The caller and one fork that answered.
struct dialog {
    std::string callee_tag;
    std::vector<stream> streams;
    std::vector<message_stream> messages;
    boxed<offer> last_offer;
    // The other party's offer, where both parties have made one at once. It is always pending.
    boxed<offer> crossing_offer;
    per_side<body::sdp_history> sent_to;
    // From the offer that was answered last.
    per_side<local_index> facing{};
    branch_number branch = 0;
    // An offer was made in it, so the open offer is out of date even once last_offer is forgotten.
    bool has_moved_on = false;
    bool is_final = false;
    // The latest offers crossed, so a rollback is for one party's offer only.
    bool has_glare = false;
    // Its branch has failed and it is empty. It stays until another branch answers, since the dataplane
    // holds the usage only of a session that has a dialog.
    bool has_failed = false;
};

// One target of a forking proxy. While it is the current branch, the session has its offer and its callee.
struct branch {
    std::string name;
    boxed<offer> made;
    party_settings callee;
    std::string callee_user;
    bool has_failed = false;
};

// An offer in a dialog that came under a Via branch of its own.
struct reoffer {
    std::string name;
    std::uint32_t offer_number = 0;
    bool has_failed = false;
};

struct forking {
    // The first has no name, and stands for what was offered without one.
    std::vector<branch> branches;
    std::vector<reoffer> reoffers;
    branch_number current = 0;
};

// MCData IDs or SIP URIs.
struct party_users {
    per_side<std::string> names;
};

// Everything that was negotiated. It is a plain value: a change is made to a copy, which then replaces it.
struct session {
    session_id id = 0;
    std::string call_id;
    std::string caller_tag;
    std::string pass;
    wall_time created_at;
    session_limits limits;
    // The caller's offer that named no dialog, and so stands for every fork.
    boxed<offer> open_offer;
    // The last to answer comes last.
    std::vector<dialog> dialogs;
    // With this it has no dialogs.
    boxed<hosting> hosted;
    std::uint32_t offer_count = 0;
    std::uint32_t flow_count = 0;
    per_side<party_settings> parties;
    per_side<bool> gate_closed{};
    port_policy ports = port_policy::follow;
    priority_class priority = priority_class::normal;
    // One bit for each limit that a request has set, and that a change of class leaves alone.
    std::uint8_t stated_limits = 0;
    // Set once it has ended, while its usage record waits for the dataplane.
    std::optional<end_reason> ending;
    boxed<party_users> users;
    // Only once an offer has named its Via branch.
    boxed<forking> forks;

    [[nodiscard]] bool is_answered() const { return !dialogs.empty() || (hosted && hosted->is_live); }
    [[nodiscard]] const dialog* find_dialog(const std::string& tag) const;
    [[nodiscard]] dialog* find_dialog(const std::string& tag);
    [[nodiscard]] bool has_pending_offer() const;
    // Of the latest offer that is pending. Without one, never.
    [[nodiscard]] instant offer_expiry() const;
};

inline bool is_pending(const boxed<offer>& made) {
    return made && !made->answered;
}

// Visits each place where the session can keep an offer, even if it is empty.
template <typename Session, typename Visit>
void for_each_offer(Session& current, Visit visit) {
    visit(current.open_offer);
    for (auto& fork : current.dialogs) {
        visit(fork.last_offer);
        visit(fork.crossing_offer);
    }
    if (current.forks) {
        for (auto& other : current.forks->branches) {
            visit(other.made);
        }
    }
}

// Where two forks need the same key or port, the later answer has it.
session_rules rules_of(const session& current, const local_addresses& locals,
                       const timeouts_config& timeouts);
message_rules message_rules_of(const session& current);
// The pre-established sessions that are its members.
std::vector<session_id> legs_attached_to(const session& current);
std::vector<claim> claims_of(const session& current, const local_addresses& locals);
// Those of answered media, which packets may have used.
std::vector<claim> used_claims_of(const session& current, const local_addresses& locals);
std::vector<claim> offered_claims_of(const session& current);

}  // namespace mcrelay::control
