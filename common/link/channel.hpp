#pragma once

#include <array>
#include <functional>
#include <memory>
#include <string>
#include <string_view>
#include <utility>

#include <boost/asio/local/stream_protocol.hpp>
#include <google/protobuf/message_lite.h>

namespace mcrelay::link {

// Length-prefixed messages over a unix socket. What is sent in one turn of the event loop leaves in
// one write.
class channel : public std::enable_shared_from_this<channel> {
public:
    using socket = boost::asio::local::stream_protocol::socket;
    // Throwing an error from it closes the channel.
    using message_handler = std::function<void(std::string_view bytes)>;
    using close_handler = std::function<void(const std::string& cause)>;

    explicit channel(socket connected) : socket_(std::move(connected)) {}

    void start(message_handler on_message, close_handler on_close);
    void send(const google::protobuf::MessageLite& message);
    // Calls the close handler, once.
    void close(const std::string& cause);

private:
    void read();
    void deliver();
    void write();

    socket socket_;
    message_handler on_message_;
    close_handler on_close_;
    std::array<char, 65536> chunk_{};
    std::string received_;
    std::string queued_;
    std::string sending_;
    bool writing_ = false;
};

void parse(std::string_view bytes, google::protobuf::MessageLite& message);

}  // namespace mcrelay::link
