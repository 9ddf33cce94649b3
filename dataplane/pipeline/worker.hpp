#pragma once

#include <atomic>
#include <cstdint>

#include "common/config.hpp"
#include "dataplane/pipeline/counters.hpp"
#include "dataplane/pipeline/dispatcher.hpp"
#include "dataplane/pipeline/grace_periods.hpp"
#include "dataplane/pipeline/reassembly.hpp"
#include "dataplane/pipeline/stages.hpp"

namespace mcrelay::dataplane {

// What the workers and the control thread have in common.
struct fast_path {
    network& interfaces;
    host_path& host;
    rule_table& rules;
    grace_periods& grace;
    mailbox& control;
};

// Polls one queue of each port on a core of its own, from construction to destruction.
class worker {
public:
    worker(unsigned index, const config& settings, const fast_path& shared);
    worker(const worker&) = delete;
    worker& operator=(const worker&) = delete;
    ~worker();

    [[nodiscard]] const worker_counters& counters() const { return counters_; }

private:
    void run();
    bool poll();
    bool receive(port_index port);
    void process(burst& packets);
    template <typename Tap>
    void run_stages(burst& packets, Tap&& tap);
    void retry_waiting();
    void rest(instant idle_since);

    worker_counters counters_;
    unsigned index_;
    bool backs_off_;
    fast_path shared_;
    stage_context context_;
    reassembly reassembly_;
    dispatcher dispatcher_;
    burst burst_;
    instant next_chores_;
    std::uint32_t path_changes_seen_ = 0;
    std::atomic<bool> stopping_{false};
};

}  // namespace mcrelay::dataplane
