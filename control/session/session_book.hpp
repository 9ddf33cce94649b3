#pragma once

#include <array>
#include <deque>
#include <functional>
#include <map>
#include <queue>
#include <set>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "control/session/closing_sessions.hpp"
#include "control/session/event_log.hpp"
#include "control/session/negotiation.hpp"
#include "control/session/session_view.hpp"

namespace mcrelay::control {

struct surroundings {
    std::function<instant()> now;
    std::function<wall_time()> wall_clock;
    random_source random;
};

// By kind, then by state.
using session_counts =
    std::array<std::array<std::uint64_t, live_state_names.size()>, session_kind_names.size()>;

struct id_page {
    std::vector<session_id> ids;
    // Where the next page starts after, if there is one.
    std::optional<session_id> last;
};

// The live sessions and what they hold. A change is a draft until it is committed, and a session has
// at most one draft at a time.
class session_book {
public:
    static constexpr std::size_t most_passes = 16;
    static constexpr std::size_t most_searched = 4096;
    // So that a page of large groups fits one message from the dataplane.
    static constexpr std::size_t most_members_on_a_page = 8000;

    session_book(const config& settings, surroundings world);

    // Of a new session if the tags name none.
    [[nodiscard]] draft draft_for_offer(const session_ref& ref);
    [[nodiscard]] draft draft_for_answer(const session_ref& ref);
    [[nodiscard]] draft draft_of(const session& current);
    // Checks the draft and holds all that it needs, so that commit cannot fail for want of it.
    void secure(draft& change) const;
    // Throws not_found if the session has ended meanwhile.
    const session& commit(draft change);

    // For a stored session. The second ends one that cannot go on, with a usage record.
    void restore(session stored, const session_usage& usage);
    void write_off(const session& stored, const session_usage& usage, end_reason reason);
    // The store accounts for the sessions up to this one. An end that the dataplane reports of a later one,
    // which the book does not have, gets a usage record without names.
    void note_known(session_id id) { last_known_ = std::max(last_known_, id); }
    void note_store_is_behind() { is_store_behind_ = true; }
    // It hears of each session that is committed or ends.
    void on_change(std::function<void(session_id)> listener) { listeners_.push_back(std::move(listener)); }

    // A standby takes no request that changes a session, and its offers do not expire.
    void stand_by() { is_standby_ = true; }
    // The sessions that it makes from now on have higher ids than that.
    void take_over(session_id above);
    [[nodiscard]] bool is_standby() const { return is_standby_; }
    void require_active() const;
    // For the other node's sessions. The first throws, and changes nothing, if another session here has
    // one of its keys or ports. The second leaves the usage record to that node.
    const session& adopt(session theirs, const session_usage& usage);
    void forget(session_id id);

    // The session that must end before this draft has room, if pre-emption is on and allows one.
    [[nodiscard]] const session* choose_victim(
        const draft& change, const std::function<bool(const std::string& call_id)>& is_busy) const;
    // Its end will have this reason, whatever the dataplane gives.
    void mark_preempted(session_id id, bool is_preempted);
    void give_place(draft& change) const { change.place = places_; }
    // After the settings that it was given have changed.
    void follow_settings() { claims_.set_rest(milliseconds(settings_.timeouts.reuse_ms)); }
    void set_draining(bool drains) { is_draining_ = drains; }
    [[nodiscard]] bool is_draining() const { return is_draining_; }

    // Takes in what the dataplane has counted, and an event that it raised.
    void note_usage(session_id id, const session_usage& usage);
    void note(const session_event& event);
    void note_link(event_type change, const std::string& device) {
        log({.type = change, .device = device}, nullptr);
    }
    void end(session_id id, end_reason reason, std::vector<member_report> members = {});
    // These end a session without the dataplane. Its usage record waits for the dataplane's last event
    // about it, or else for `end`.
    void close(session_id id, end_reason reason);
    void close(session ended, const session_usage& usage, end_reason reason);
    [[nodiscard]] const closing_sessions& closing() const { return closing_; }
    // Leaves for later the calls that are being changed.
    void run_timers(const std::function<bool(const std::string& call_id)>& is_busy);

    [[nodiscard]] const session* find(session_id id) const;
    // Null unless the pre-established session is attached.
    [[nodiscard]] const session* communication_of(session_id leg) const;
    [[nodiscard]] session_view view_of(const session& current, const session_report& report) const;
    // Oldest first.
    [[nodiscard]] std::vector<const session*> matching(const session_ref& ref) const;
    // Throws unless there is exactly one.
    [[nodiscard]] const session& only(const session_ref& ref) const;
    [[nodiscard]] std::vector<session_id> ids_after(session_id id, std::size_t most) const;
    // It gives up after most_searched sessions, so a page that is not the last can be empty.
    [[nodiscard]] id_page search(const session_filter& filter, session_id after, std::size_t most) const;
    // The usage records of the sessions that the reference named last.
    [[nodiscard]] std::vector<session_view> recently_ended(const session_ref& ref) const;

    [[nodiscard]] session_rules rules_for(const session& current) const {
        return rules_of(current, locals_, settings_.timeouts);
    }
    [[nodiscard]] const session_usage& usage_of(session_id id) const { return records_.at(id).usage; }
    [[nodiscard]] std::size_t size() const { return records_.size(); }
    [[nodiscard]] bool has_answered_sessions() const;
    [[nodiscard]] session_id newest_id() const { return records_.empty() ? 0 : records_.rbegin()->first; }
    [[nodiscard]] std::size_t claim_count() const { return claims_.size(); }
    [[nodiscard]] const session_counts& counts() const { return counts_; }
    [[nodiscard]] const per_priority<std::uint64_t>& counts_by_priority() const {
        return counts_by_priority_;
    }
    [[nodiscard]] const local_addresses& locals() const { return locals_; }
    [[nodiscard]] instant now() const { return world_.now(); }
    event_log& events() { return events_; }

private:
    struct record {
        session current;
        session_usage usage;
    };

    using offer_timer = std::pair<instant, session_id>;

    [[nodiscard]] const session* negotiating(const session_ref& ref) const;
    const session& enter(session next, bool is_new);
    void renew_offers(session& stored) const;
    record take_out(session_id id);
    void tell_of_change(session_id id) const;
    void log_end(const session& current, const session_usage& usage, end_reason reason,
                 std::vector<member_report> members);
    void note_stray_end(const session_event& event);
    void end_if_answer_was_lost(const session_event& event);
    [[nodiscard]] std::size_t places_taken() const {
        return records_.size() + static_cast<std::size_t>(places_.use_count()) - 1;
    }
    [[nodiscard]] bool is_drained_of(const session& newcomer) const;
    void admit(const session& newcomer) const;
    void tally(const record& entry, int change);

    void release_claims(const session& old);
    void log(logged_event event, const session* current);

    const config& settings_;
    surroundings world_;
    local_addresses locals_;
    claim_registry claims_;
    session_id last_id_;
    // The ids that this process gives are higher.
    session_id first_id_ = last_id_;
    session_id last_known_ = 0;
    bool is_store_behind_ = false;
    event_log events_;
    closing_sessions closing_;
    // Ids rise with time, which orders the pages of a list.
    std::map<session_id, record> records_;
    // By a hash of the Call-ID, so that it is stored once.
    std::unordered_multimap<std::size_t, const session*> by_call_;
    // Sorted, since a reload can shorten the timeout.
    std::priority_queue<offer_timer, std::deque<offer_timer>, std::greater<>> offer_timers_;
    session_counts counts_{};
    per_priority<std::uint64_t> counts_by_priority_{};
    std::set<session_id> preempted_;
    bool is_draining_ = false;
    // Each draft that has a place shares this.
    std::shared_ptr<const void> places_ = std::make_shared<char>();
    bool is_standby_ = false;
    std::vector<std::function<void(session_id)>> listeners_;
    // From a pre-established session to its communication.
    std::unordered_map<session_id, session_id> attachments_;
};

[[noreturn]] void fail_unknown(const session_ref& ref);

}  // namespace mcrelay::control
