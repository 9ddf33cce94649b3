#include "dataplane/port/network_keeper.hpp"

#include <algorithm>

#include <pthread.h>

#include "common/error.hpp"
#include "common/log.hpp"
#include "common/socket_address.hpp"

namespace mcrelay::dataplane {
namespace {

constexpr milliseconds between_checks{250};
// The wait lets a series of commands finish, and bounds the work under a busy routing daemon.
constexpr milliseconds quiet_time{500};
constexpr milliseconds longest_wait_for_quiet{2000};
constexpr milliseconds longest_pause_between_attempts{2000};

// It asks as the message relay does, so a floating address under ip_nonlocal_bind counts as present.
bool is_missing(const ip_address& address) {
    const file_descriptor probe(socket(address.is_v4() ? AF_INET : AF_INET6, SOCK_STREAM | SOCK_CLOEXEC, 0));
    socket_address place(ip_endpoint{address, 0});
    return bind(probe.get(), place.get(), place.size) != 0 && errno == EADDRNOTAVAIL;
}

}  // namespace

network_keeper::network_keeper(network& interfaces, const config& settings)
    : network_(interfaces),
      message_addresses_(settings.msrp.addresses),
      ports_(interfaces.ports.size()),
      suspicions_(interfaces.ports.size()) {}

void network_keeper::poll(instant now, std::uint64_t kernel_changes) {
    if (std::exchange(kernel_changes_, kernel_changes) != kernel_changes) {
        changed_at_ = now;
        host_check_due_ = std::min(host_check_due_, now + longest_wait_for_quiet);
    }
    if (host_check_due_ != instant::max() && now >= std::min(host_check_due_, changed_at_ + quiet_time)) {
        keep_hosts(now);
    }
    if (reopening_.valid() && reopening_.wait_for(milliseconds(0)) == std::future_status::ready) {
        finish_reopening(now);
    }
    if (now >= next_port_check_) {
        next_port_check_ = now + between_checks;
        for (std::size_t index = 0; index < ports_.size(); ++index) {
            keep_port(index, now);
        }
    }
    const auto broken = std::ranges::find_if(ports_, [](const auto& port) { return !port.problem.empty(); });
    if (const auto& worst = broken == ports_.end() ? host_problem_ : broken->problem; worst != problem_) {
        problem_ = worst;
        problem_.empty() ? log::info("every port, address and route is in place")
                         : log::warning("{}", problem_);
    }
}

void network_keeper::keep_port(std::size_t index, instant now) {
    if (reopening_.valid() && reopened_port_ == index) {
        return;
    }
    auto& port = network_.ports[index];
    auto& state = ports_[index];
    if (auto* device = port.opened()) {
        state.problem = device->fault();
        if (!state.problem.empty()) {
            suspicions_[index].note_fault();
        } else if (reset_suspicion::applies_to(port.driver()) &&
                   suspicions_[index].arises(port.is_link_up(), now)) {
            state.problem = port.device() + " may have been reset, since its link has changed";
        } else {
            try {
                device->restore();
            } catch (const error& failure) {
                state.problem = failure.what();
            }
            return;
        }
        port.withdraw();
        state.pause = milliseconds(0);
    } else if (auto cause = port.absence(); !cause.empty() && state.pause > milliseconds(0)) {
        // The first attempt is made regardless, since it closes the old device.
        state = {std::move(cause), now, between_checks};
        return;
    }
    start_reopening(index, now);
}

void network_keeper::start_reopening(std::size_t index, instant now) {
    if (!reopening_.valid() && now >= ports_[index].next_attempt) {
        reopened_port_ = index;
        reopening_ = std::async(std::launch::async, [&port = network_.ports[index]] {
            pthread_setname_np(pthread_self(), "reopen");
            port.reopen();
        });
    }
}

void network_keeper::finish_reopening(instant now) {
    auto& state = ports_[reopened_port_];
    const auto& port = network_.ports[reopened_port_];
    try {
        reopening_.get();
        log::info("opened {} again", port.device());
        state = {};
        suspicions_[reopened_port_].note_opened(now);
    } catch (const error& failure) {
        const auto absence = port.absence();
        state.problem = absence.empty()
                            ? fmt::format("cannot open {} again: {}", port.device(), failure.what())
                            : absence;
        state.pause = std::clamp(2 * state.pause, between_checks, longest_pause_between_attempts);
        state.next_attempt = now + state.pause;
    }
}

void network_keeper::keep_hosts(instant now) {
    host_problem_.clear();
    for (const auto& address : message_addresses_) {
        if (is_missing(address)) {
            host_problem_ =
                fmt::format("the host has lost {}, which msrp.addresses names", address.to_string());
        }
    }
    for (std::size_t index = 0; index < network_.hosts.size(); ++index) {
        auto& host = network_.hosts[index];
        try {
            host.restore();
        } catch (const error& failure) {
            host_problem_ = fmt::format("cannot restore interface \"{}\": {}", host.name(), failure.what());
        }
        network_.layout.interfaces[index].link = host.link();
    }
    // Not every cure makes the kernel tell of a change, so a failure is tried again regardless.
    changed_at_ = now;
    host_check_due_ = host_problem_.empty() ? instant::max() : now + quiet_time;
}

void network_keeper::follow_routes(const config& settings) {
    for (std::size_t index = 0; index < network_.hosts.size(); ++index) {
        network_.hosts[index].set_routes(settings.interfaces[index].routes);
    }
    keep_hosts(monotonic_clock::now());
}

}  // namespace mcrelay::dataplane
