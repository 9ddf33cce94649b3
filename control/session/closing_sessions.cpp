#include "control/session/closing_sessions.hpp"

#include <algorithm>
#include <ranges>

namespace mcrelay::control {

void closing_sessions::add(session ended, session_usage heard, end_reason reason, wall_time now) {
    const auto now_ms =
        static_cast<std::uint64_t>(duration_cast<milliseconds>(now.time_since_epoch()).count());
    // Nothing says when a session ended whose end was lost.
    if (heard.started_unix_ms != 0 && heard.started_unix_ms < now_ms && reason != end_reason::state_lost) {
        heard.time_ms =
            std::max(heard.time_ms, std::min(now_ms - heard.started_unix_ms, ended.limits.time_ms));
    }
    ended.ending = reason;
    restore(std::move(ended), heard);
}

void closing_sessions::restore(session ended, const session_usage& usage) {
    const session_id id = ended.id;
    by_call_.emplace(entries_.try_emplace(id, entry{std::move(ended), usage}).first->second.last.call_id, id);
}

closing_sessions::entry closing_sessions::take(session_id id) {
    const auto found = entries_.extract(id);
    by_call_.erase({found.mapped().last.call_id, id});
    return std::move(found.mapped());
}

void closing_sessions::note_end(const session_event& event) {
    auto& [last, usage, members] = entries_.at(event.id);
    for (const side from : both_sides) {
        usage.bytes_from[from] = std::max(usage.bytes_from[from], event.usage.bytes_from[from]);
        usage.packets_from[from] = std::max(usage.packets_from[from], event.usage.packets_from[from]);
    }
    usage.reached |= event.usage.reached;
    // It had already ended there, at a limit or as idle.
    if (event.reason != end_reason::deleted && event.reason != end_reason::failover) {
        last.ending = event.reason;
        usage.time_ms = event.usage.time_ms;
    }
    // A ledger knows a member only by its number.
    members = event.members;
    std::map<std::uint32_t, member_report*> by_number;
    for (auto& member : members) {
        by_number[member.rules.id] = &member;
    }
    for (const auto& room : message_rules_of(last).rooms) {
        for (const auto& rules : room.members) {
            if (const auto found = by_number.find(rules.id); found != by_number.end()) {
                found->second->rules = rules;
            }
        }
    }
}

const closing_sessions::entry* closing_sessions::find(session_id id) const {
    const auto found = entries_.find(id);
    return found == entries_.end() ? nullptr : &found->second;
}

std::vector<const closing_sessions::entry*> closing_sessions::of_call(const std::string& call_id) const {
    std::vector<const entry*> found;
    for (auto each = by_call_.lower_bound({call_id, 0}); each != by_call_.end() && each->first == call_id;
         ++each) {
        found.push_back(find(each->second));
    }
    return found;
}

std::vector<session_id> closing_sessions::ids() const {
    const auto keys = std::views::keys(entries_);
    return {keys.begin(), keys.end()};
}

}  // namespace mcrelay::control
