#include <future>
#include <thread>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/use_future.hpp>
#include <poll.h>

#include "common/daemon.hpp"
#include "common/log.hpp"
#include "control/api/server.hpp"
#include "control/metrics/exporter.hpp"
#include "control/service/relay.hpp"

namespace mcrelay::control {
namespace {

void wait_for_stop_signal() {
    const auto signal = open_stop_signal();
    pollfd readable{.fd = signal.get(), .events = POLLIN};
    while (poll(&readable, 1, -1) != 1) {
    }
}

void run(const config& settings) {
    const socket_claim claim(settings.control_socket());
    if (settings.ng_listen) {
        log::warning("ng.listen is ignored: this version does not serve the ng protocol");
    }
    boost::asio::io_context loop(1);
    relay core(loop, settings);
    metrics::exporter exporter;
    api::server server(loop, settings, core, std::bind_front(&metrics::exporter::observe_request, &exporter));

    // The servers wait for the loop as they stop, so it has a thread of its own and stops last.
    const std::jthread loop_thread([&](const std::stop_token& stop) {
        const std::stop_callback on_stop(stop, [&] { loop.stop(); });
        loop.run();
    });
    if (settings.metrics_listen) {
        exporter.listen(*settings.metrics_listen, settings, [&] {
            return boost::asio::co_spawn(loop, core.state(), boost::asio::use_future).get();
        });
    }
    log::info("serving the API on {}", settings.control_socket());
    wait_for_stop_signal();
    exporter.stop();
    server.stop();
}

}  // namespace
}  // namespace mcrelay::control

int main(int argc, char** argv) {
    return mcrelay::run_daemon(argc, argv, "mcrelayd",
                               "Takes offers and answers over gRPC, and programs mcrelay's dataplane.",
                               mcrelay::control::run);
}
