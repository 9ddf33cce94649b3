#pragma once

#include <map>
#include <string>
#include <string_view>
#include <utility>

#include <prometheus/counter.h>
#include <prometheus/histogram.h>
#include <prometheus/registry.h>

#include "common/config.hpp"
#include "control/service/results.hpp"

namespace mcrelay::control::metrics {

// Counts API requests. Everything else is read at the time of a scrape.
class exporter {
public:
    explicit exporter(const config& settings);

    // The texts must be literals.
    void observe_request(std::string_view method, std::string_view status, instant::duration elapsed);
    // In Prometheus's text format.
    [[nodiscard]] std::string render(const relay_state& state) const;

private:
    const config& settings_;
    prometheus::Registry registry_;
    prometheus::Family<prometheus::Histogram>& durations_;
    prometheus::Family<prometheus::Counter>& requests_;
    // Looking a series up by its labels would cost more than the request.
    std::map<std::pair<std::string_view, std::string_view>,
             std::pair<prometheus::Histogram*, prometheus::Counter*>>
        series_;
};

}  // namespace mcrelay::control::metrics
