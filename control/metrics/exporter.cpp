#include "control/metrics/exporter.hpp"

#include <algorithm>

#include <prometheus/text_serializer.h>

#include "control/metrics/families.hpp"

namespace mcrelay::control::metrics {

exporter::exporter(const config& settings)
    : settings_(settings),
      durations_(prometheus::BuildHistogram()
                     .Name("mcrelay_api_request_duration_seconds")
                     .Help("Time from a request's arrival to its reply.")
                     .Register(registry_)),
      requests_(prometheus::BuildCounter()
                    .Name("mcrelay_api_requests_total")
                    .Help("API requests by outcome.")
                    .Register(registry_)) {}

void exporter::observe_request(std::string_view method, std::string_view status, instant::duration elapsed) {
    auto& [duration, count] = series_[{method, status}];
    if (duration == nullptr) {
        const prometheus::Histogram::BucketBoundaries seconds{0.0001, 0.00025, 0.0005, 0.001, 0.0025,
                                                              0.005,  0.01,    0.05,   0.25,  1};
        duration = &durations_.Add({{"method", std::string(method)}}, seconds);
        count = &requests_.Add({{"method", std::string(method)}, {"status", std::string(status)}});
    }
    duration->Observe(std::chrono::duration<double>(elapsed).count());
    count->Increment();
}

std::string exporter::render(const relay_state& state) const {
    auto families = families_of(state, settings_);
    std::ranges::move(registry_.Collect(), std::back_inserter(families));
    return prometheus::TextSerializer().Serialize(families);
}

}  // namespace mcrelay::control::metrics
