#pragma once

#include <memory>

#include "dataplane/msrp/switchboard.hpp"
#include "dataplane/msrp/tls.hpp"

namespace boost::asio {
class io_context;
}

namespace mcrelay::dataplane::msrp {

// Runs the message relay on an event loop: listens, connects, moves bytes and keeps time.
class tcp_server {
public:
    // Throws if it cannot listen, or the certificate is unusable.
    tcp_server(boost::asio::io_context& loop, const config& settings, switchboard& board);
    // The loop must not run again afterwards.
    ~tcp_server();

    [[nodiscard]] const tls_identity& identity() const;
    // For a node that has become a standby.
    void close_connections();

private:
    class state;

    std::unique_ptr<state> state_;
};

}  // namespace mcrelay::dataplane::msrp
