#include "control/metrics/exporter.hpp"

#include <map>

#include <prometheus/counter.h>
#include <prometheus/exposer.h>
#include <prometheus/histogram.h>
#include <prometheus/registry.h>

#include "common/error.hpp"
#include "control/metrics/families.hpp"

namespace mcrelay::control::metrics {
namespace {

// Reads everything at the time of the scrape, so that nothing is counted twice over.
class state_collector final : public prometheus::Collectable {
public:
    state_collector(const config& settings, std::function<relay_state()> read_state,
                    std::shared_ptr<prometheus::Registry> requests)
        : settings_(settings), read_state_(std::move(read_state)), requests_(std::move(requests)) {}

    [[nodiscard]] std::vector<prometheus::MetricFamily> Collect() const override {
        auto families = families_of(read_state_(), settings_);
        std::ranges::move(requests_->Collect(), std::back_inserter(families));
        return families;
    }

private:
    const config& settings_;
    std::function<relay_state()> read_state_;
    std::shared_ptr<prometheus::Registry> requests_;
};

}  // namespace

struct exporter::parts {
    std::shared_ptr<prometheus::Registry> registry = std::make_shared<prometheus::Registry>();
    prometheus::Family<prometheus::Histogram>& durations =
        prometheus::BuildHistogram()
            .Name("mcrelay_api_request_duration_seconds")
            .Help("Time from a request's arrival to its reply.")
            .Register(*registry);
    prometheus::Family<prometheus::Counter>& requests = prometheus::BuildCounter()
                                                            .Name("mcrelay_api_requests_total")
                                                            .Help("API requests by outcome.")
                                                            .Register(*registry);
    // Looking a series up by its labels would cost more than the request.
    std::map<std::pair<std::string_view, std::string_view>,
             std::pair<prometheus::Histogram*, prometheus::Counter*>>
        series;
    std::shared_ptr<state_collector> collector;
    std::optional<prometheus::Exposer> server;
};

exporter::exporter() : parts_(std::make_unique<parts>()) {}

exporter::~exporter() = default;

void exporter::listen(const ip_endpoint& endpoint, const config& settings,
                      std::function<relay_state()> read_state) {
    try {
        parts_->server.emplace(std::vector<std::string>{"listening_ports", endpoint.to_string(),
                                                        "num_threads", "4", "request_timeout_ms", "5000"});
    } catch (const std::exception&) {
        fail(error_kind::system,
             "metrics.listen: cannot listen on {}; the port is in use or the address is not this host's",
             endpoint.to_string());
    }
    parts_->collector = std::make_shared<state_collector>(settings, std::move(read_state), parts_->registry);
    parts_->server->RegisterCollectable(parts_->collector);
}

void exporter::stop() {
    parts_->server.reset();
}

void exporter::observe_request(std::string_view method, std::string_view status, instant::duration elapsed) {
    auto& [duration, count] = parts_->series[{method, status}];
    if (duration == nullptr) {
        const prometheus::Histogram::BucketBoundaries seconds{0.0001, 0.00025, 0.0005, 0.001, 0.0025,
                                                              0.005,  0.01,    0.05,   0.25,  1};
        duration = &parts_->durations.Add({{"method", std::string(method)}}, seconds);
        count = &parts_->requests.Add({{"method", std::string(method)}, {"status", std::string(status)}});
    }
    duration->Observe(std::chrono::duration<double>(elapsed).count());
    count->Increment();
}

}  // namespace mcrelay::control::metrics
