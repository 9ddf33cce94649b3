#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>
#include <functional>
#include <memory>
#include <utility>

struct rte_rcu_qsbr;

namespace mcrelay::dataplane {

// Lets the control thread free what workers may be reading, without either waiting for the other.
class grace_periods {
public:
    explicit grace_periods(std::size_t workers);

    // For workers. A worker holds no pointer to a rule across `pass`, or while it is offline.
    void go_online(unsigned worker);
    void go_offline(unsigned worker);
    void pass(unsigned worker);

    // For the control thread. `action` runs once every worker has let go of what was unpublished before.
    void afterwards(std::function<void()> action);
    // Runs the actions that are due, in order.
    void reclaim();
    // Blocks for a grace period, which is about one burst.
    void wait();
    [[nodiscard]] bool is_pending() const { return !pending_.empty(); }

private:
    std::unique_ptr<rte_rcu_qsbr, void (*)(void*)> state_;
    std::deque<std::pair<std::uint64_t, std::function<void()>>> pending_;
};

}  // namespace mcrelay::dataplane
