#include <csignal>
#include <thread>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/detached.hpp>
#include <poll.h>
#include <sys/signalfd.h>

#include "common/daemon.hpp"
#include "common/log.hpp"
#include "common/supervisor.hpp"
#include "control/api/server.hpp"
#include "control/metrics/exporter.hpp"
#include "control/metrics/http_server.hpp"
#include "control/ng/server.hpp"
#include "control/service/relay.hpp"

// Read by jemalloc. Growing by small pages cost a fault for every other session.
extern "C" const char* const malloc_conf = "thp:always,metadata_thp:always,narenas:1";

namespace mcrelay::control {
namespace {

// Before any thread starts, so that each of them has it blocked.
file_descriptor open_hangup_signal() {
    sigset_t hangup;
    sigemptyset(&hangup);
    sigaddset(&hangup, SIGHUP);
    pthread_sigmask(SIG_BLOCK, &hangup, nullptr);
    return file_descriptor(signalfd(-1, &hangup, SFD_CLOEXEC | SFD_NONBLOCK));
}

// Returns at SIGTERM or SIGINT.
void serve_signals(const file_descriptor& hangup, const std::function<void()>& on_hangup) {
    const auto stop = open_stop_signal();
    std::array<pollfd, 2> signals{
        {{.fd = stop.get(), .events = POLLIN}, {.fd = hangup.get(), .events = POLLIN}}};
    while (signals[0].revents == 0) {
        poll(signals.data(), signals.size(), -1);
        if (signalfd_siginfo taken{}; read(hangup.get(), &taken, sizeof taken) > 0) {
            on_hangup();
        }
    }
}

awaitable<std::string> scrape(relay& core, const metrics::exporter& exporter) {
    const auto state = co_await core.state();
    co_return exporter.render(state);
}

void run(config settings) {
    const auto hangup = open_hangup_signal();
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
    const supervisor watchdog(loop);
    log::info("serving the API on {}", settings.control_socket());
    // The relay logs the outcome.
    serve_signals(hangup, [&] { boost::asio::co_spawn(loop, core.reload(), boost::asio::detached); });
    server.stop();
}

}  // namespace
}  // namespace mcrelay::control

int main(int argc, char** argv) {
    return mcrelay::run_daemon(argc, argv, "mcrelayd",
                               "Takes offers and answers over gRPC, and programs mcrelay's dataplane.",
                               mcrelay::control::run);
}
