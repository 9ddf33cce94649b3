#pragma once

#include <memory>

#include "common/config.hpp"
#include "control/service/relay.hpp"
#include "control/service/request_observer.hpp"

namespace mcrelay::control::api {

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
