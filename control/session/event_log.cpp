#include "control/session/event_log.hpp"

#include <algorithm>

namespace mcrelay::control {

std::optional<communication_state> communication_state_of(const logged_event& event) {
    const bool was_ready = event.member
                               ? event.member->was_ready
                               : std::ranges::any_of(event.subject.members, &member_report::was_ready);
    switch (event.type) {
    case event_type::member_joined:
        return communication_state::establish_request;
    case event_type::member_ready:
        return communication_state::establish_success;
    case event_type::member_dropped:
        return was_ready ? communication_state::terminate_request : communication_state::establish_fail;
    case event_type::member_left:
    case event_type::ended:
        // Members that have all left were told one by one.
        return was_ready || (!event.member && event.subject.members.empty())
                   ? communication_state::terminated
                   : communication_state::establish_fail;
    case event_type::limit_reached:
        return stops_both_directions(event.subject.usage.reached)
                   ? std::optional(communication_state::terminate_request)
                   : std::nullopt;
    default:
        return std::nullopt;
    }
}

const logged_event& event_log::push(logged_event next) {
    if (events_.size() == capacity) {
        const auto& oldest = events_.front();
        const auto [first, last] = endings_.equal_range(oldest.subject.names.call_id);
        const auto entry =
            std::find_if(first, last, [&](const auto& each) { return each.second == &oldest; });
        if (entry != last) {
            endings_.erase(entry);
        }
        if (oldest.type == event_type::ended) {
            endings_by_id_.erase(oldest.subject.id);
        }
        events_.pop_front();
    }
    next.sequence = ++last_sequence_;
    const auto& event = events_.emplace_back(std::move(next));
    if (event.type == event_type::ended) {
        const auto [first, last] = endings_.equal_range(event.subject.names.call_id);
        if (std::distance(first, last) == most_endings_of_a_call) {
            endings_.erase(std::min_element(first, last, [](const auto& one, const auto& other) {
                return one.second->sequence < other.second->sequence;
            }));
        }
        endings_.emplace(event.subject.names.call_id, &event);
        endings_by_id_.emplace(event.subject.id, &event);
    }
    return event;
}

void event_log::go_on_after(std::uint64_t sequence) {
    if (sequence != last_sequence_) {
        endings_.clear();
        endings_by_id_.clear();
        events_.clear();
    }
    jump_to(sequence);
}

void event_log::restore(logged_event stored) {
    published_ = push(std::move(stored)).sequence;
}

void event_log::append(logged_event next) {
    const auto& event = push(std::move(next));
    if (event.type == event_type::ended) {
        ++totals_.ended[static_cast<std::size_t>(*event.subject.reason)];
    } else if (is_about_a_limit(event.type)) {
        ++(event.type == event_type::limit_near ? totals_.near
                                                : totals_.reached)[static_cast<std::size_t>(event.limit)];
    } else if (event.type == event_type::member_dropped) {
        ++totals_.dropped[static_cast<std::size_t>(event.member->drop.value_or(member_drop::leg_ended))];
    }
    keep_ ? keep_(event) : publish_until(event.sequence);
}

void event_log::publish_until(std::uint64_t sequence) {
    if (sequence > published_) {
        published_ = sequence;
        if (listener_) {
            listener_();
        }
    }
}

std::deque<logged_event>::const_iterator event_log::first_after(std::uint64_t sequence) const {
    return std::ranges::upper_bound(events_, sequence, {}, &logged_event::sequence);
}

bool event_log::can_resume_after(std::uint64_t sequence) const {
    const auto next = first_after(sequence);
    return sequence == (next == events_.end() ? last_sequence_ : next->sequence - 1) ||
           (next != events_.begin() && std::prev(next)->sequence == sequence);
}

const logged_event* event_log::next_after(std::uint64_t sequence) const {
    const auto next = first_after(sequence);
    return next == events_.end() || next->sequence > published_ ? nullptr : &*next;
}

const logged_event* event_log::ending_of(session_id id) const {
    const auto found = endings_by_id_.find(id);
    return found == endings_by_id_.end() ? nullptr : found->second;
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
