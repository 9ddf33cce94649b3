#pragma once

#include <map>
#include <set>
#include <vector>

#include "control/session/session_view.hpp"

namespace mcrelay::control {

// Sessions that have ended while the dataplane was away. Only the dataplane's ledger has their true usage,
// so their usage records wait for it. They hold no key and no port, and each has its `session::ending`.
class closing_sessions {
public:
    struct entry {
        session last;
        session_usage usage;
        std::vector<member_report> members;
    };

    // Its time stops at `now`.
    void add(session ended, session_usage heard, end_reason reason, wall_time now);
    void restore(session ended, const session_usage& usage);
    // Takes in what the dataplane had of the session.
    void note_end(const session_event& event);
    [[nodiscard]] entry take(session_id id);

    [[nodiscard]] bool empty() const { return entries_.empty(); }
    [[nodiscard]] const entry* find(session_id id) const;
    [[nodiscard]] std::vector<const entry*> of_call(const std::string& call_id) const;
    [[nodiscard]] std::vector<session_id> ids() const;

private:
    std::map<session_id, entry> entries_;
    std::set<std::pair<std::string_view, session_id>> by_call_;
};

}  // namespace mcrelay::control
