#pragma once

#include <cstddef>
#include <vector>

#include "dataplane/ledger/ledger.hpp"
#include "dataplane/pipeline/worker.hpp"
#include "dataplane/sessions/live_session.hpp"

namespace mcrelay::dataplane {

// The one way in which the workers' rules change: a session's flows are swapped for others.
class rule_publisher {
public:
    // Most sessions need two rules. The rest is for further media lines and forks.
    static std::size_t keys_for(std::size_t sessions);

    rule_publisher(const fast_path& shared, table_memory& memory, ledger& kept)
        : shared_(shared), memory_(memory), ledger_(kept) {}

    // Throws if `publish` could not: a key belongs to another session, or the table is full.
    void check(const metered_session* owner, const std::vector<live_flow>& flows) const;
    // The old rules are freed, and dropped splices reset, once the workers have let go.
    void publish(live_session& session, std::vector<live_flow> flows);
    // Probes the connection of the spliced leg that has this key.
    void probe(const live_session& session, const flow_key& key) const;

private:
    void keep_latches(const live_session& session);
    void retire(session_id id, std::vector<live_flow> old_flows, const std::vector<live_flow>& new_flows);

    fast_path shared_;
    table_memory& memory_;
    ledger& ledger_;
};

}  // namespace mcrelay::dataplane
