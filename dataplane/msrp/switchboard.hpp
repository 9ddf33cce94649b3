#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <vector>

#include "dataplane/msrp/directory.hpp"
#include "dataplane/msrp/room.hpp"

namespace mcrelay::dataplane::msrp {

// Turns sessions' rules into legs and rooms, and keeps their time.
class switchboard {
public:
    explicit switchboard(const config& settings);
    ~switchboard();

    // Who opens a leg's connection, when it is to be opened.
    void dial_with(std::function<void(leg&)> dial) { dial_ = std::move(dial); }

    // The meter must last until the session is removed, and an account until its member is.
    void put(const session_rules& rules, metered_session& metered, const room::account_finder& account_of,
             instant now);
    // Returns its members as they were. What was acknowledged is still delivered.
    std::vector<member_report> remove(session_id id, instant now);
    [[nodiscard]] std::vector<member_report> report(session_id id) const;
    void check_timeouts(instant now);
    // A standby has its legs and rooms, but neither connects nor gives up on anyone.
    void stand_by(instant now);
    void take_over(instant now);

    context& shared() { return shared_; }
    directory& legs() { return directory_; }

private:
    struct session_parts {
        std::map<std::uint32_t, std::shared_ptr<leg>> legs;
        std::map<std::uint32_t, room> rooms;
    };

    void put_legs(session_parts& parts, const session_rules& rules);
    void restate(leg& one, message_leg_rules rules);
    void forget_lapsed_offer(leg& one);
    [[nodiscard]] leg* leg_of(const member_rules& rules) const;
    void retire(std::shared_ptr<leg> old);
    void tend(leg& one);

    context shared_;
    directory directory_;
    std::uint64_t offer_ms_;
    std::function<void(leg&)> dial_;
    std::map<session_id, session_parts> sessions_;
    std::vector<std::shared_ptr<leg>> retired_;
    instant next_loss_events_;
};

}  // namespace mcrelay::dataplane::msrp
