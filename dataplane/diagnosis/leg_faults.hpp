#pragma once

#include <vector>

#include "common/link.pb.h"
#include "dataplane/pipeline/worker.hpp"
#include "dataplane/sessions/live_session.hpp"

namespace mcrelay::dataplane {

// Says what is wrong with a session's legs. It keeps a fixed number of the latest samples of drops, and
// matches them to a session only when asked, so sessions need no index by address or by key.
class leg_faults {
public:
    static constexpr std::size_t most_samples = 4096;
    static constexpr milliseconds longest_memory{30'000};

    explicit leg_faults(const fast_path& shared) : shared_(shared), samples_(most_samples) {}

    // Call it often.
    void collect_samples();
    // Packets from before the session began are not held against it.
    void describe(const live_session& session, instant now, link::Reply& reply) const;

private:
    void describe_packets(const live_flow& flow, side party, instant since, instant now,
                          link::Reply& reply) const;
    void describe_path(const live_flow& flow, side party, link::Reply& reply) const;

    fast_path shared_;
    // By their hash, so that a flow's later sample replaces its earlier one.
    std::vector<drop_sample> samples_;
};

}  // namespace mcrelay::dataplane
