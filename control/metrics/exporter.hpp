#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string_view>

#include "common/config.hpp"
#include "control/service/results.hpp"

namespace mcrelay::control::metrics {

class exporter {
public:
    exporter();
    ~exporter();

    // Serves /metrics on threads of its own, which call `read_state` for each scrape.
    void listen(const ip_endpoint& endpoint, const config& settings, std::function<relay_state()> read_state);
    void stop();

    // From one thread only. The texts must be literals.
    void observe_request(std::string_view method, std::string_view status, instant::duration elapsed);

private:
    struct parts;

    std::unique_ptr<parts> parts_;
};

}  // namespace mcrelay::control::metrics
