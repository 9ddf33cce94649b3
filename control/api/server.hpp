#pragma once

#include <functional>
#include <memory>
#include <string_view>

#include "common/config.hpp"
#include "control/service/relay.hpp"

namespace mcrelay::control::api {

using request_observer =
    std::function<void(std::string_view method, std::string_view status, instant::duration elapsed)>;

// Serves relay.proto on the control socket.
class server {
public:
    server(boost::asio::io_context& loop, const config& settings, relay& core, request_observer observer);
    ~server();

    // Waits for the requests in progress, so the loop must still be running.
    void stop();

private:
    class service;

    std::unique_ptr<service> service_;
};

}  // namespace mcrelay::control::api
