#pragma once

#include <map>
#include <vector>

#include "dataplane/pipeline/mailbox.hpp"
#include "dataplane/port/next_hop_table.hpp"
#include "dataplane/sessions/live_session.hpp"
#include "dataplane/sessions/rule_publisher.hpp"

namespace mcrelay::dataplane {

// Where each leg's party is and how to get there: routes, latches and path MTUs.
class leg_paths {
public:
    leg_paths(const topology& layout, next_hop_table& hops, rule_publisher& publisher)
        : layout_(layout), hops_(hops), publisher_(publisher) {}

    // New flows that keep what the old ones with the same id have learned. Throws for a leg whose
    // address or port is not the relay's.
    [[nodiscard]] std::vector<live_flow> plan(const std::vector<flow_rules>& wanted,
                                              const std::vector<live_flow>& old_flows) const;

    // Takes where the ledger says that the party was found. True if that changes the leg.
    bool recall_latch(live_leg& leg, const kept_latch* latch) const;

    // Each publishes what it changes. If the rule table refuses, the old rules stay.
    void latch(live_session& session, const latch_candidate& candidate, instant now);
    void note(live_session& session, const icmp_error& report, instant now);
    void recall_latches(live_session& session, const ledger& kept);
    void reroute(live_session& session);
    void forget_path_mtu(live_session& session);
    void forget_old_sources(live_session& session, instant now);

    // The sessions whose path MTU is old enough to try the full size again.
    std::vector<session_id> take_expired(instant now);
    // The sessions with a party that has gone on sending from its old source for too long.
    std::vector<session_id> take_overdue_moves(instant now);

private:
    [[nodiscard]] live_leg plan_leg(const leg_rules& wanted, const live_leg* old, bool is_connected) const;
    // True if that changed anything.
    bool find_route(live_leg& leg) const;
    void set_latch(live_leg& leg, const ip_endpoint& found) const;
    template <typename Change>
    void revise(live_session& session, Change change);

    const topology& layout_;
    next_hop_table& hops_;
    rule_publisher& publisher_;
    std::map<session_id, instant> path_mtu_expiries_;
    std::map<session_id, instant> move_expiries_;
};

}  // namespace mcrelay::dataplane
