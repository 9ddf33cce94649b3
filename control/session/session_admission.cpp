#include "common/error.hpp"
#include "control/session/session_book.hpp"

// Which new sessions the book takes, and whom an emergency may displace.
namespace mcrelay::control {

// A pre-established leg cannot go to another relay, so its communications are taken while draining.
bool session_book::is_drained_of(const session& newcomer) const {
    return is_draining_ && legs_attached_to(newcomer).empty();
}

void session_book::admit(const session& newcomer) const {
    if (is_drained_of(newcomer)) {
        fail(error_kind::no_capacity, "the relay is draining");
    }
    const auto most = settings_.dataplane.max_sessions;
    if (places_taken() >= most) {
        fail(error_kind::no_capacity, "the relay is full: dataplane.max_sessions is {}", most);
    }
    const auto reserve = settings_.priority.emergency_reserve;
    if (newcomer.priority != priority_class::emergency &&
        places_taken() - counts_by_priority_[priority_class::emergency] >= most - reserve) {
        fail(error_kind::no_capacity,
             "the relay is full but for the {} sessions of priority.emergency_reserve", reserve);
    }
}

// Of the lowest class the newest, which has the least to lose.
const session* session_book::choose_victim(const draft& change,
                                           const std::function<bool(const std::string&)>& is_busy) const {
    if (!change.is_new || change.next.priority != priority_class::emergency || !settings_.priority.preempts ||
        is_drained_of(change.next) || places_taken() < settings_.dataplane.max_sessions) {
        return nullptr;
    }
    for (const auto level : {priority_class::normal, priority_class::imminent_peril}) {
        for (auto entry = records_.rbegin(); counts_by_priority_[level] > 0 && entry != records_.rend();
             ++entry) {
            const session& each = entry->second.current;
            if (each.priority == level && kind_of(each) != session_kind::pre_established &&
                !is_busy(each.call_id)) {
                return &each;
            }
        }
    }
    return nullptr;
}

void session_book::mark_preempted(session_id id, bool is_preempted) {
    if (is_preempted && records_.contains(id)) {
        preempted_.insert(id);
    } else {
        preempted_.erase(id);
    }
}

}  // namespace mcrelay::control
