#pragma once

#include <cstdint>
#include <memory>

#include "dataplane/msrp/allowance.hpp"
#include "dataplane/msrp/context.hpp"
#include "dataplane/msrp/member_account.hpp"

namespace mcrelay::dataplane::msrp {

class leg;
class room;

// A leg's place in a room. It outlives both while chunks for it are under way.
struct member {
    session_id session = 0;
    member_rules rules;
    // In the ledger while it is in its room, and `last_account` afterwards.
    member_account* account = nullptr;
    member_account last_account;
    // Both null once it has left or was dropped.
    leg* link = nullptr;
    room* host = nullptr;
    instant joined_at;
    // It gets the messages that begin after this many.
    std::uint64_t joined_after = 0;
    // A hash of the Message-ID, so that a message counts once however many of its chunks are lost.
    std::size_t last_missed = 0;
    bool has_untold_loss = false;
    // It took its place again after a restart or a takeover, perhaps in the middle of a message.
    bool is_restored = false;
    allowance unpaid;

    void leave_ledger() { account = &(last_account = *account); }
    [[nodiscard]] member_report report() const;
    void announce(event_type type, context& shared) const {
        shared.events.push_back({.id = session, .type = type, .members = {report()}});
    }
};

}  // namespace mcrelay::dataplane::msrp
