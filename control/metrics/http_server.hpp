#pragma once

#include <functional>
#include <string>

#include <boost/asio/io_context.hpp>

#include "common/address.hpp"
#include "control/service/completion.hpp"

namespace mcrelay::control::metrics {

// Answers GET /metrics for as long as the loop runs. prometheus-cpp's own server would add series
// whose names do not begin with mcrelay_.
void serve_http(boost::asio::io_context& loop, const ip_endpoint& endpoint,
                std::function<awaitable<std::string>()> scrape);

}  // namespace mcrelay::control::metrics
