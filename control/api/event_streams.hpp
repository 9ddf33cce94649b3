#pragma once

#include <memory>
#include <optional>
#include <set>

#include <boost/asio/io_context.hpp>
#include <grpcpp/support/server_callback.h>

#include "control/api/replies.hpp"
#include "control/session/event_log.hpp"

namespace mcrelay::control::api {

// The open WatchEvents calls. Each has one write in flight and a position in the event log.
class event_streams {
public:
    static constexpr std::size_t most_streams = 64;

    event_streams(boost::asio::io_context& loop, event_log& events, const reply_encoder& encoder);

    // From any thread.
    grpc::ServerWriteReactor<v1::Event>* open(std::optional<std::uint64_t> after_sequence);

private:
    class stream;

    boost::asio::io_context& loop_;
    event_log& events_;
    const reply_encoder& encoder_;
    std::set<std::shared_ptr<stream>> streams_;
};

}  // namespace mcrelay::control::api
