#include "common/link/channel.hpp"

#include <cstring>

#include <arpa/inet.h>
#include <boost/asio/post.hpp>
#include <boost/asio/write.hpp>

#include "common/error.hpp"

namespace mcrelay::link {
namespace {

using length_prefix = std::uint32_t;
constexpr std::size_t largest_message = 16U << 20U;

}  // namespace

void channel::start(message_handler on_message, close_handler on_close) {
    on_message_ = std::move(on_message);
    on_close_ = std::move(on_close);
    read();
}

void channel::read() {
    socket_.async_read_some(boost::asio::buffer(chunk_),
                            [this, self = shared_from_this()](auto failure, std::size_t size) {
                                if (failure) {
                                    close(failure.message());
                                    return;
                                }
                                received_.append(chunk_.data(), size);
                                try {
                                    deliver();
                                } catch (const error& refusal) {
                                    close(refusal.what());
                                }
                                read();
                            });
}

void channel::deliver() {
    std::string_view rest = received_;
    while (socket_.is_open() && rest.size() >= sizeof(length_prefix)) {
        length_prefix size = 0;
        std::memcpy(&size, rest.data(), sizeof(size));
        size = ntohl(size);
        if (size > largest_message) {
            fail(error_kind::invalid_input, "a message of {} bytes is over the limit", size);
        }
        if (rest.size() < sizeof(size) + size) {
            break;
        }
        on_message_(rest.substr(sizeof(size), size));
        rest.remove_prefix(sizeof(size) + size);
    }
    received_.erase(0, received_.size() - rest.size());
}

void channel::send(const google::protobuf::MessageLite& message) {
    const length_prefix size = htonl(static_cast<length_prefix>(message.ByteSizeLong()));
    queued_.append(reinterpret_cast<const char*>(&size), sizeof(size));
    message.AppendToString(&queued_);
    if (!std::exchange(writing_, true)) {
        boost::asio::post(socket_.get_executor(), [self = shared_from_this()] { self->write(); });
    }
}

void channel::write() {
    sending_.clear();
    sending_.swap(queued_);
    writing_ = !sending_.empty();
    if (!writing_) {
        return;
    }
    boost::asio::async_write(socket_, boost::asio::buffer(sending_),
                             [this, self = shared_from_this()](auto failure, std::size_t) {
                                 if (failure) {
                                     close(failure.message());
                                 } else {
                                     write();
                                 }
                             });
}

void channel::close(const std::string& cause) {
    if (socket_.is_open()) {
        socket_.close();
        on_close_(cause);
    }
}

void parse(std::string_view bytes, google::protobuf::MessageLite& message) {
    if (!message.ParseFromArray(bytes.data(), static_cast<int>(bytes.size()))) {
        fail(error_kind::invalid_input, "the other daemon sent a message that does not parse");
    }
}

}  // namespace mcrelay::link
