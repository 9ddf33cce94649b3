#pragma once

#include <cstdint>
#include <deque>
#include <map>
#include <vector>

#include "common/link.pb.h"
#include "dataplane/msrp/context.hpp"
#include "dataplane/pipeline/worker.hpp"
#include "dataplane/sessions/live_session.hpp"

namespace mcrelay::dataplane {

// Sums up the counters of workers and ports. Its cost does not depend on the number of sessions.
class state_reporter {
public:
    state_reporter(const config& settings, const fast_path& shared, const std::deque<worker>& workers);

    // Call it often: it measures the load once a second.
    void sample(instant now);
    // No packet has come for a second.
    [[nodiscard]] bool are_workers_at_rest() const;
    void describe(link::State& state) const;
    // An event for each link that has changed. It looks four times a second, however often it is called.
    std::vector<link::Event> watch_links(instant now);

private:
    struct load_sample {
        unsigned core = 0;
        std::uint64_t busy_ns = 0;
        double load = 0;
    };

    struct link_history {
        bool is_up = false;
        std::uint64_t changes = 0;
        std::chrono::system_clock::time_point changed_at;
    };

    fast_path shared_;
    const std::deque<worker>& workers_;
    std::vector<load_sample> samples_;
    instant sampled_at_ = monotonic_clock::now();
    std::vector<link_history> links_;
    instant next_link_check_;
};

// One slice of the sessions, which is short enough to keep nothing waiting.
void describe_counts(const std::map<session_id, live_session>& sessions, session_id after,
                     link::Counts& counts);
void describe_messages(const msrp::message_counters& counters, std::int64_t certificate_expiry,
                       link::MessageState& state);

}  // namespace mcrelay::dataplane
