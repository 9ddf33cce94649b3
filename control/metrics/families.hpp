#pragma once

#include <vector>

#include <prometheus/metric_family.h>

#include "common/config.hpp"
#include "control/service/results.hpp"

namespace mcrelay::control::metrics {

// While the dataplane is away its series are absent, which Prometheus tells apart from zero.
std::vector<prometheus::MetricFamily> families_of(const relay_state& state, const config& settings);

}  // namespace mcrelay::control::metrics
