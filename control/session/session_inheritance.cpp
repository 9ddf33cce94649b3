#include <algorithm>

#include "common/error.hpp"
#include "control/session/session_book.hpp"

// Sessions that the book did not make: those from the store, and from the other node of a pair.
namespace mcrelay::control {

void session_book::renew_offers(session& stored) const {
    for_each_offer(stored, [expiry = after(now(), settings_.timeouts.offer_ms)](boxed<offer>& made) {
        if (made) {
            made->expires = expiry;
        }
    });
}

void session_book::restore(session stored, const session_usage& usage) {
    note_known(stored.id);
    last_id_ = std::max(last_id_, stored.id);
    if (stored.ending) {
        closing_.restore(std::move(stored), usage);
        return;
    }
    renew_offers(stored);
    note_usage(enter(std::move(stored), true).id, usage);
}

void session_book::write_off(const session& stored, const session_usage& usage, end_reason reason) {
    log_end(stored, usage, reason, {});
}

void session_book::close(session_id id, end_reason reason) {
    if (records_.contains(id)) {
        auto gone = take_out(id);
        close(std::move(gone.current), gone.usage, preempted_.erase(id) > 0 ? end_reason::preempted : reason);
    }
}

void session_book::close(session ended, const session_usage& usage, end_reason reason) {
    const session_id id = ended.id;
    note_known(id);
    if (!ended.is_answered()) {
        log_end(ended, usage, reason, {});
        return;
    }
    closing_.add(std::move(ended), usage, reason, world_.wall_clock());
    tell_of_change(id);
}

// The dataplane also reports ends that have their record already, since its checkpoint is a little old.
void session_book::note_stray_end(const session_event& event) {
    if (closing_.find(event.id) != nullptr) {
        closing_.note_end(event);
        end(event.id, event.reason);
        return;
    }
    const bool is_unaccounted = event.id > last_known_ && event.id < first_id_ &&
                                event.reason != end_reason::failover &&
                                events_.ending_of(event.id) == nullptr;
    // With a whole store, one that carried nothing is an answer that mcrelayd did not live to confirm.
    if (is_unaccounted && (is_store_behind_ || event.usage.bytes() > 0)) {
        const wall_time began{milliseconds(event.usage.started_unix_ms)};
        log_end({.id = event.id, .created_at = began}, event.usage, end_reason::state_lost, event.members);
    }
}

// The store has only the offer of a session that went on to carry traffic.
void session_book::end_if_answer_was_lost(const session_event& event) {
    if (is_store_behind_ && event.id < first_id_ && event.type == event_type::ended && !is_standby_ &&
        event.usage.bytes() > 0) {
        note_usage(event.id, event.usage);
        end(event.id, end_reason::state_lost, event.members);
    }
}

const session& session_book::adopt(session theirs, const session_usage& usage) {
    const session_id id = theirs.id;
    if (theirs.ending || closing_.find(id) != nullptr) {
        fail(error_kind::wrong_state, "the session has ended here");
    }
    for (const auto& each : claims_of(theirs, locals_)) {
        claims_.clear_way_for(each, id);
    }
    forget(id);
    restore(std::move(theirs), usage);
    tell_of_change(id);
    return *find(id);
}

void session_book::forget(session_id id) {
    if (records_.contains(id)) {
        take_out(id);
        tell_of_change(id);
    }
}

bool session_book::has_answered_sessions() const {
    return std::ranges::any_of(records_,
                               [](const auto& entry) { return entry.second.current.is_answered(); });
}

void session_book::take_over(session_id above) {
    is_standby_ = false;
    last_id_ = std::max(last_id_, above);
}

void session_book::require_active() const {
    if (is_standby_) {
        fail(error_kind::unavailable, "this node is a standby; ask the active one, or promote this one");
    }
}

}  // namespace mcrelay::control
