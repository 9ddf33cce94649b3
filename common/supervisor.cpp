#include "common/supervisor.hpp"

#include <condition_variable>
#include <cstdlib>
#include <cstring>
#include <memory>

#include <boost/asio/io_context.hpp>
#include <boost/asio/post.hpp>
#include <fmt/format.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include "common/error.hpp"
#include "common/heartbeat.hpp"
#include "common/log.hpp"

namespace mcrelay {
namespace {

using std::chrono::microseconds;

constexpr unsigned rolls_per_period = 8;

void tell_systemd(const char* state) {
    if (const int result = sd_notify(0, state); result < 0) {
        log::warning("cannot send {} to NOTIFY_SOCKET: {}", state, std::strerror(-result));
    }
}

// Counts rolls and not time, so that a daemon that was paused as a whole is not taken for a stuck one.
void feed_watchdog(const std::stop_token& stop, boost::asio::io_context& loop, microseconds period) {
    pthread_setname_np(pthread_self(), "watchdog");
    const auto loop_pulse = std::make_shared<heartbeat>("the event loop");
    std::mutex unshared;
    std::unique_lock lock(unshared);
    std::condition_variable_any alarm;
    for (unsigned missed = 0;;) {
        boost::asio::post(loop, [pulse = std::weak_ptr(loop_pulse)] {
            if (const auto alive = pulse.lock()) {
                alive->beat();
            }
        });
        if (alarm.wait_for(lock, stop, period / rolls_per_period, [&] { return stop.stop_requested(); })) {
            return;
        }
        const auto silent = heartbeat::take_roll();
        if (silent.empty()) {
            missed = 0;
            tell_systemd("WATCHDOG=1");
        } else if (++missed == rolls_per_period / 2) {
            log::error("stuck for half of the watchdog's time: {}", fmt::join(silent, ", "));
        } else if (missed == rolls_per_period && std::getenv("NOTIFY_SOCKET") == nullptr) {
            std::abort();
        }
    }
}

}  // namespace

supervisor::supervisor(boost::asio::io_context& loop) {
    std::uint64_t period = 0;
    const int wanted = sd_watchdog_enabled(0, &period);
    constexpr std::uint64_t shortest = 100'000;
    constexpr std::uint64_t longest = 86'400'000'000;
    if (wanted < 0 || (wanted > 0 && (period < shortest || period > longest))) {
        fail(error_kind::invalid_input,
             "WATCHDOG_USEC must be a number of microseconds from 100 ms to a day");
    }
    boost::asio::post(loop, [] {
        // Renaming the main thread would rename the process.
        if (gettid() != getpid()) {
            pthread_setname_np(pthread_self(), "loop");
        }
        tell_systemd("READY=1");
    });
    if (wanted > 0) {
        watcher_ = std::jthread(feed_watchdog, std::ref(loop), microseconds(period));
    }
}

supervisor::~supervisor() {
    tell_systemd("STOPPING=1");
}

}  // namespace mcrelay
