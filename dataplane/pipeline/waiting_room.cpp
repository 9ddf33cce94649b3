#include "dataplane/pipeline/waiting_room.hpp"

namespace mcrelay::dataplane {

bool waiting_room::admit(const packet& current, instant now) {
    // A neighbour that failed before probably will again, and must not crowd out new ones.
    const bool doubtful = current.destination.state == neighbour_state::failed;
    auto& seats = seats_taken_[flow_key_hash{}({.remote = current.match->remote}) % seats_taken_.size()];
    const bool is_new = current.patience == instant{};
    if (waiting_.size() >= (doubtful ? capacity / 2 : capacity) || seats >= (doubtful ? 16 : capacity / 4) ||
        (!is_new && now >= current.patience)) {
        return false;
    }
    ++seats;
    waiting_.push_back(static_cast<const arrival&>(current));
    if (is_new) {
        waiting_.back().patience = now + patience;
    }
    return true;
}

const std::vector<arrival>& waiting_room::take_all() {
    leaving_.swap(waiting_);
    waiting_.clear();
    seats_taken_ = {};
    return leaving_;
}

}  // namespace mcrelay::dataplane
