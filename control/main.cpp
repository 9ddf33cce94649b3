#include <thread>

#include <poll.h>

#include "common/daemon.hpp"
#include "common/log.hpp"
#include "control/api/server.hpp"
#include "control/metrics/exporter.hpp"
#include "control/metrics/http_server.hpp"
#include "control/ng/server.hpp"
#include "control/service/relay.hpp"

// Read by jemalloc. Growing by small pages cost a fault for every other session.
extern "C" const char* const malloc_conf = "thp:always,metadata_thp:always,narenas:1";

namespace mcrelay::control {
namespace {

void wait_for_stop_signal() {
    const auto signal = open_stop_signal();
    pollfd readable{.fd = signal.get(), .events = POLLIN};
    while (poll(&readable, 1, -1) != 1) {
    }
}

awaitable<std::string> scrape(relay& core, const metrics::exporter& exporter) {
    const auto state = co_await core.state();
    co_return exporter.render(state);
}

void run(const config& settings) {
    const socket_claim claim(settings.control_socket());
    // Never destroyed: that would unwind the requests in progress after all that they refer to is gone.
    static auto& loop = *new boost::asio::io_context(1);
    relay core(loop, settings);
    metrics::exporter exporter(settings);
    if (settings.metrics_listen) {
        metrics::serve_http(loop, *settings.metrics_listen, [&] { return scrape(core, exporter); });
    }
    const auto observer = std::bind_front(&metrics::exporter::observe_request, &exporter);
    const ng::server ng_server(loop, settings, core, observer);
    api::server server(loop, settings, core, observer);

    // The server waits for the loop as it stops, so the loop has a thread of its own and stops last.
    const std::jthread loop_thread([&](const std::stop_token& stop) {
        const std::stop_callback on_stop(stop, [&] { loop.stop(); });
        loop.run();
    });
    log::info("serving the API on {}", settings.control_socket());
    wait_for_stop_signal();
    server.stop();
}

}  // namespace
}  // namespace mcrelay::control

int main(int argc, char** argv) {
    return mcrelay::run_daemon(argc, argv, "mcrelayd",
                               "Takes offers and answers over gRPC, and programs mcrelay's dataplane.",
                               mcrelay::control::run);
}
