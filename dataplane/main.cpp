#include <deque>

#include "common/daemon.hpp"
#include "common/drain_mark.hpp"
#include "dataplane/pipeline/worker.hpp"
#include "dataplane/port/eal.hpp"
#include "dataplane/sessions/link_server.hpp"

namespace mcrelay::dataplane {
namespace {

void run(const config& settings) {
    const socket_claim claim(settings.dataplane_socket());
    const dataplane_run this_run(settings.run_dir);
    const std::size_t most_sessions = settings.dataplane.max_sessions;
    const auto worker_count = settings.dataplane.cores.size();

    const eal runtime(settings, network::buffer_bytes(settings));
    network interfaces(settings);
    host_path host(interfaces);

    table_memory memory(settings.dataplane.huge_pages, session_table::bytes_for(most_sessions));
    ledger kept(settings.run_dir, memory, most_sessions);
    checkpoint saved(settings.state_dir, kept);
    next_hop_table hops(interfaces.kernel, interfaces.layout, memory);
    rule_table rules(memory, rule_publisher::keys_for(most_sessions));
    grace_periods grace(worker_count);
    mailbox notices;
    const fast_path shared{interfaces, host, rules, grace, notices};
    msrp::switchboard messages(settings);
    session_table sessions(settings, shared, hops, memory, kept, messages);

    if (settings.redis) {
        // The other node may have taken over, which only mcrelayd can find out.
        sessions.stand_by(monotonic_clock::now());
    }

    // Last, so that they stop before anything that they read is gone.
    std::deque<worker> workers;
    for (unsigned index = 0; index < worker_count; ++index) {
        workers.emplace_back(index, settings, shared);
    }
    state_reporter reporter(settings, shared, workers);
    serve_link(settings, {sessions, messages, hops, grace, reporter, kept, saved, shared});
    this_run.note_orderly_stop();
}

}  // namespace
}  // namespace mcrelay::dataplane

int main(int argc, char** argv) {
    return mcrelay::run_daemon(argc, argv, "mcrelay-dataplane",
                               "Forwards the packets of mcrelay's sessions and holds them to their limits.",
                               mcrelay::dataplane::run);
}
