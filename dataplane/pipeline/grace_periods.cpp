#include "dataplane/pipeline/grace_periods.hpp"

#include <rte_malloc.h>
#include <rte_rcu_qsbr.h>

#include "common/error.hpp"

namespace mcrelay::dataplane {

grace_periods::grace_periods(std::size_t workers)
    : state_(static_cast<rte_rcu_qsbr*>(
                 rte_zmalloc("grace periods", rte_rcu_qsbr_get_memsize(static_cast<std::uint32_t>(workers)),
                             RTE_CACHE_LINE_SIZE)),
             rte_free) {
    if (!state_) {
        fail(error_kind::system, "no memory for the workers' state; reserve more huge pages");
    }
    rte_rcu_qsbr_init(state_.get(), static_cast<std::uint32_t>(workers));
    for (unsigned worker = 0; worker < workers; ++worker) {
        rte_rcu_qsbr_thread_register(state_.get(), worker);
    }
}

void grace_periods::go_online(unsigned worker) {
    rte_rcu_qsbr_thread_online(state_.get(), worker);
}

void grace_periods::go_offline(unsigned worker) {
    rte_rcu_qsbr_thread_offline(state_.get(), worker);
}

void grace_periods::pass(unsigned worker) {
    rte_rcu_qsbr_quiescent(state_.get(), worker);
}

void grace_periods::afterwards(std::function<void()> action) {
    pending_.emplace_back(rte_rcu_qsbr_start(state_.get()), std::move(action));
}

void grace_periods::wait() {
    rte_rcu_qsbr_check(state_.get(), rte_rcu_qsbr_start(state_.get()), true);
}

void grace_periods::reclaim() {
    while (is_pending() && rte_rcu_qsbr_check(state_.get(), pending_.front().first, false) == 1) {
        const auto action = std::move(pending_.front().second);
        pending_.pop_front();
        action();
    }
}

}  // namespace mcrelay::dataplane
