#pragma once

#include <boost/asio/io_context.hpp>
#include <grpcpp/support/server_callback.h>

#include "control/api/relay.pb.h"
#include "control/service/relay.hpp"

namespace mcrelay::control::api {

// Serves Capture, to one client at a time.
class capture_streams {
public:
    using status_maker = grpc::Status (*)(const std::exception_ptr& thrown);

    capture_streams(boost::asio::io_context& loop, relay& core, status_maker status_of)
        : loop_(loop), core_(core), status_of_(status_of) {}

    // From any thread. The request must last as long as the call.
    grpc::ServerWriteReactor<v1::CaptureBatch>* open(const v1::CaptureRequest& request);

private:
    class stream;

    boost::asio::io_context& loop_;
    relay& core_;
    status_maker status_of_;
    const stream* holder_ = nullptr;
};

}  // namespace mcrelay::control::api
