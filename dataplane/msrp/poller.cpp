#include "dataplane/msrp/poller.hpp"

#include <algorithm>
#include <array>
#include <cstring>
#include <span>

#include <sys/epoll.h>

#include "common/error.hpp"

namespace mcrelay::dataplane::msrp {
namespace {

constexpr std::size_t events_at_once = 256;

}  // namespace

poller::poller() : epoll_(epoll_create1(EPOLL_CLOEXEC)) {
    if (!epoll_.is_open()) {
        fail(error_kind::system, "cannot create an epoll set: {}", std::strerror(errno));
    }
}

bool poller::watch(int socket, client& owner) {
    epoll_event wanted{.events = EPOLLIN | EPOLLOUT | EPOLLRDHUP | EPOLLET, .data = {.ptr = &owner}};
    return epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, socket, &wanted) == 0;
}

void poller::enqueue(client& owner) {
    if (!std::exchange(owner.is_queued_, true)) {
        queue_.push_back(&owner);
    }
}

void poller::forget(client& owner) {
    if (owner.is_queued_) {
        std::ranges::replace(queue_, &owner, nullptr);
    }
}

bool poller::run_round() {
    std::array<epoll_event, events_at_once> room;
    const int count = std::max(epoll_wait(epoll_.get(), room.data(), room.size(), 0), 0);
    for (const auto& event : std::span(room).first(static_cast<std::size_t>(count))) {
        auto& owner = *static_cast<client*>(event.data.ptr);
        const auto flags = event.events;
        owner.note_ready((flags & EPOLLIN) != 0, (flags & EPOLLOUT) != 0,
                         (flags & (EPOLLRDHUP | EPOLLHUP | EPOLLERR)) != 0);
        enqueue(owner);
    }
    // Those that are woken meanwhile wait for the next round, so that the loop's other work gets its turn.
    const auto due = queue_.size();
    for (std::size_t index = 0; index < due; ++index) {
        if (client* owner = std::exchange(queue_[index], nullptr)) {
            owner->is_queued_ = false;
            owner->serve();
        }
    }
    queue_.erase(queue_.begin(), queue_.begin() + static_cast<std::ptrdiff_t>(due));
    return !queue_.empty() || count == events_at_once;
}

}  // namespace mcrelay::dataplane::msrp
