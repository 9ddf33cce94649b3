#pragma once

#include <cstddef>
#include <functional>
#include <map>
#include <optional>
#include <set>
#include <vector>

#include "common/config.hpp"
#include "common/rules.hpp"
#include "dataplane/limits/limit_watch.hpp"
#include "dataplane/msrp/switchboard.hpp"
#include "dataplane/sessions/leg_paths.hpp"
#include "dataplane/sessions/live_session.hpp"
#include "dataplane/sessions/rule_publisher.hpp"

namespace mcrelay::dataplane {

// The dataplane's sessions, from their first rules to their last event. It ends them by itself, so
// limits hold without mcrelayd.
class session_table {
public:
    // The most table memory that so many sessions can need.
    static std::size_t bytes_for(std::size_t sessions);

    session_table(const config& settings, const fast_path& shared, next_hop_table& hops, table_memory& memory,
                  ledger& kept, msrp::switchboard& messages);

    // All three change nothing if they throw, and any of them updates a session that is live. Otherwise
    // `start` begins a new one, and `restate` goes on with one from before a restart.
    void update(const session_rules& rules, instant now);
    void start(const session_rules& rules, instant now);
    void restate(const session_rules& rules, const session_usage& heard, instant now);
    // The event of its end comes after a grace period, when its usage is final.
    void remove(session_id id, instant now);
    // Takes in a limit that a worker has found and not yet told of. That can end the session.
    void catch_up(session_id id, instant now);
    [[nodiscard]] std::optional<session_report> report(session_id id, instant now) const;
    [[nodiscard]] const std::map<session_id, live_session>& live() const { return sessions_; }

    // For a new mcrelayd: the sessions that it does not put between these two end, with their usage.
    void release_claims();
    std::size_t remove_unclaimed(instant now);

    // A standby is silent. It takes rules and usage, but judges no limit and ends no session by itself.
    void stand_by(instant now);
    void take_over(instant now);
    [[nodiscard]] bool is_standby() const { return is_standby_; }
    // For usage that another node has counted. Null unless the session is live.
    [[nodiscard]] metered_session* record_to_follow(session_id id);
    void recall_latches(session_id id);

    // Handles the workers' notices, the kernel's changes and the timers. True if work remains.
    bool poll(instant now);

    std::vector<session_event> take_events();
    // mcrelayd has stored the oldest event of an end that it had not yet.
    void forget_oldest_ended();

private:
    [[nodiscard]] std::vector<live_flow> plan_new(const session_rules& rules) const;
    live_session& add(metered_session& record);
    void apply(live_session& session, const session_rules& rules, std::vector<live_flow> flows, instant now);
    [[nodiscard]] limit_watch watch_of(const live_session& session) const {
        return {*session.metered, warn_percent_};
    }
    [[nodiscard]] live_session* find(session_id id);
    [[nodiscard]] live_session* owner_of(const rule* match);
    void check_limits(live_session& session, const session_rules* new_rules, instant now);
    void check_marks_later(session_id id);
    void end(live_session& session, end_reason reason, instant now, const session_rules* new_rules = nullptr);
    void conclude(metered_session& record, std::vector<member_report> members);
    // This tells mcrelayd that the usage record is the other node's to write.
    [[nodiscard]] end_reason reason_for_removal() const {
        return is_standby_ ? end_reason::failover : end_reason::deleted;
    }
    bool read_notices(instant now);
    void collect_message_events(instant now);
    void handle(const notice& news, instant now);
    bool wake_some(instant now);
    bool follow_routes();

    fast_path shared_;
    next_hop_table& hops_;
    unsigned warn_percent_;
    std::size_t most_sessions_;
    // Those that have ended, and that workers may still hold.
    std::size_t leaving_ = 0;
    ledger& ledger_;
    msrp::switchboard& messages_;
    rule_publisher publisher_;
    leg_paths paths_;
    std::map<session_id, live_session> sessions_;
    std::set<std::pair<instant, live_session*>> timers_;
    std::vector<session_event> events_;
    instant next_path_mtu_check_;
    // Sessions are rerouted a few at a time, and this one is next.
    std::optional<session_id> reroute_from_;
    bool routes_changed_ = false;
    bool is_standby_ = false;
    // After a takeover packets flow at once, and the sessions are judged a few at a time.
    std::optional<session_id> wake_from_;
};

}  // namespace mcrelay::dataplane
