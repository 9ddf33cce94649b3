#include "dataplane/sessions/session_table.hpp"

// What becomes of the sessions when the node stands by, and when it takes over.
namespace mcrelay::dataplane {

void session_table::stand_by(instant now) {
    collect_message_events(now);
    is_standby_ = true;
    shared_.control.is_silent = true;
    shared_.grace.wait();
    hops_.stop_resolving();
    messages_.stand_by(now);
    timers_.clear();
    wake_from_.reset();
    for (auto& [id, session] : sessions_) {
        session.is_dormant = true;
        // Its connection will go on through the other node.
        for (const auto& flow : session.flows) {
            if (auto* splice = flow.splice) {
                splice->expect_midstream({splice->port_of(caller), splice->port_of(callee)});
            }
        }
    }
}

void session_table::take_over(instant now) {
    shared_.control.is_silent = false;
    // A worker that had not noticed would drop the announcements.
    shared_.grace.wait();
    collect_message_events(now);
    is_standby_ = false;
    hops_.start_resolving();
    messages_.take_over(now);
    wake_from_ = 0;
}

bool session_table::wake_some(instant now) {
    constexpr int most_at_once = 256;
    if (!wake_from_) {
        return false;
    }
    auto entry = sessions_.lower_bound(*wake_from_);
    for (int step = 0; step < most_at_once && entry != sessions_.end(); ++step) {
        check_limits(entry++->second, nullptr, now);
    }
    wake_from_ = entry == sessions_.end() ? std::nullopt : std::optional(entry->first);
    return wake_from_.has_value();
}

metered_session* session_table::record_to_follow(session_id id) {
    const auto* session = find(id);
    if (session != nullptr && !is_standby_) {
        check_marks_later(id);
    }
    return session == nullptr ? nullptr : session->metered;
}

void session_table::recall_latches(session_id id) {
    if (auto* session = find(id)) {
        paths_.recall_latches(*session, ledger_);
    }
}

}  // namespace mcrelay::dataplane
