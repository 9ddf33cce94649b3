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
    renew_offers(stored);
    last_id_ = std::max(last_id_, stored.id);
    note_usage(enter(std::move(stored), true).id, usage);
}

void session_book::write_off(const session& stored, const session_usage& usage, end_reason reason) {
    log_end(stored, usage, reason, {});
}

const session& session_book::adopt(session theirs, const session_usage& usage) {
    const session_id id = theirs.id;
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
