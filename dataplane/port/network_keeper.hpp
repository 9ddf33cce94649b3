#pragma once

#include <cstdint>
#include <future>
#include <string>
#include <vector>

#include "common/units.hpp"
#include "dataplane/port/network.hpp"
#include "dataplane/port/reset_suspicion.hpp"

namespace mcrelay::dataplane {

// Keeps the ports, host interfaces, addresses and routes as they were configured, whatever happens to them,
// and says what it cannot bring back. The workers must run for as long as it lives.
class network_keeper {
public:
    network_keeper(network& interfaces, const config& settings);

    // Call it often. `kernel_changes` rises when a link, address or route has changed.
    void poll(instant now, std::uint64_t kernel_changes);
    void follow_routes(const config& settings);

    // Empty while everything is in place. A link without a carrier is in place.
    [[nodiscard]] const std::string& problem() const { return problem_; }

private:
    struct port_state {
        std::string problem;
        instant next_attempt;
        milliseconds pause{};
    };

    void keep_port(std::size_t index, instant now);
    void start_reopening(std::size_t index, instant now);
    void finish_reopening(instant now);
    void keep_hosts(instant now);

    network& network_;
    std::vector<ip_address> message_addresses_;
    std::vector<port_state> ports_;
    std::vector<reset_suspicion> suspicions_;
    std::string host_problem_;
    std::string problem_;
    instant next_port_check_;
    instant changed_at_;
    instant host_check_due_ = instant::max();
    std::uint64_t kernel_changes_ = 0;
    // Its destructor waits for the thread.
    std::future<void> reopening_;
    std::size_t reopened_port_ = 0;
};

}  // namespace mcrelay::dataplane
