#include "control/session/event_log.hpp"

#include <algorithm>

namespace mcrelay::control {

void event_log::append(event_type type, limit_kind limit, session_view subject, wall_time time) {
    if (events_.size() == capacity) {
        const auto& oldest = events_.front();
        const auto [first, last] = endings_.equal_range(oldest.subject.names.call_id);
        const auto entry =
            std::find_if(first, last, [&](const auto& each) { return each.second == &oldest; });
        if (entry != last) {
            endings_.erase(entry);
        }
        events_.pop_front();
    }
    const auto& event =
        events_.emplace_back(logged_event{++last_sequence_, time, type, limit, std::move(subject)});
    if (type == event_type::ended) {
        endings_.emplace(event.subject.names.call_id, &event);
        ++totals_.ended[static_cast<std::size_t>(*event.subject.reason)];
    } else {
        ++(type == event_type::limit_near ? totals_.near : totals_.reached)[static_cast<std::size_t>(limit)];
    }
    if (listener_) {
        listener_();
    }
}

const logged_event* event_log::next_after(std::uint64_t sequence) const {
    return sequence == last_sequence_ ? nullptr : &events_[events_.size() - (last_sequence_ - sequence)];
}

std::vector<const logged_event*> event_log::endings_of(const std::string& call_id) const {
    std::vector<const logged_event*> found;
    for (auto [entry, last] = endings_.equal_range(call_id); entry != last; ++entry) {
        found.push_back(entry->second);
    }
    std::ranges::sort(found, {}, &logged_event::sequence);
    return found;
}

}  // namespace mcrelay::control
