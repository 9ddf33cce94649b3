#pragma once

#include <memory>

#include "common/config.hpp"
#include "control/service/request_observer.hpp"

namespace boost::asio {
class io_context;
}

namespace mcrelay::control {
class relay;
}

namespace mcrelay::control::ng {

// Serves rtpengine's ng protocol on the sockets that [ng] names, if any. The loop must have stopped
// before it is destroyed.
class server {
public:
    server(boost::asio::io_context& loop, const config& settings, relay& core, request_observer observer);
    ~server();

private:
    struct listeners;

    std::unique_ptr<listeners> listeners_;
};

}  // namespace mcrelay::control::ng
