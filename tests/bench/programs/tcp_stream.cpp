#include "tests/bench/programs/tcp_stream.hpp"

#include <cerrno>
#include <cstdint>
#include <cstring>
#include <stdexcept>
#include <system_error>

#include <arpa/inet.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <sys/sendfile.h>
#include <sys/socket.h>

namespace mcrelay::bench {
namespace {

void turn_on(const file_descriptor& socket, int level, int option) {
    const int on = 1;
    checked(setsockopt(socket.get(), level, option, &on, sizeof(on)), "setsockopt");
}

file_descriptor open_with(int (*call)(int, const sockaddr*, socklen_t), std::string_view path) {
    const std::string rest(path.substr(path.find("//") + 2));
    const auto colon = rest.find(':');
    sockaddr_in address{.sin_family = AF_INET,
                        .sin_port = htons(static_cast<std::uint16_t>(std::stoi(rest.substr(colon + 1))))};
    if (inet_pton(AF_INET, rest.substr(0, colon).c_str(), &address.sin_addr) != 1) {
        throw std::runtime_error("no IPv4 address in " + rest);
    }
    file_descriptor opened(checked(socket(AF_INET, SOCK_STREAM, 0), "socket"));
    turn_on(opened, SOL_SOCKET, SO_REUSEADDR);
    // These bound connect and accept.
    const timeval patience{.tv_sec = 10};
    for (const int option : {SO_SNDTIMEO, SO_RCVTIMEO}) {
        checked(setsockopt(opened.get(), SOL_SOCKET, option, &patience, sizeof(patience)), "setsockopt");
    }
    checked(call(opened.get(), reinterpret_cast<const sockaddr*>(&address), sizeof(address)), rest.c_str());
    return opened;
}

std::size_t bytes_moved(ssize_t result, const char* what) {
    return result < 0 && errno == EAGAIN ? 0 : checked(static_cast<int>(result), what);
}

}  // namespace

int checked(int result, const char* what) {
    if (result < 0) {
        throw std::system_error(errno, std::generic_category(), what);
    }
    return result;
}

file_descriptor connect_to(std::string_view path) {
    return open_with(connect, path);
}

file_descriptor listen_at(std::string_view path) {
    auto listener = open_with(bind, path);
    checked(listen(listener.get(), 1), "listen");
    return listener;
}

tcp_stream::tcp_stream(file_descriptor socket, std::size_t read_size)
    : socket_(std::move(socket)), input_(read_size) {
    turn_on(socket_, IPPROTO_TCP, TCP_NODELAY);
    checked(fcntl(descriptor(), F_SETFL, O_NONBLOCK), "fcntl");
}

void tcp_stream::fill() {
    std::memmove(input_.data(), input_.data() + begin_, end_ - begin_);
    end_ -= std::exchange(begin_, 0);
    if (end_ == input_.size()) {
        throw std::runtime_error("this does not end: " + std::string(unread().substr(0, 400)));
    }
    const auto result = recv(descriptor(), input_.data() + end_, input_.size() - end_, 0);
    if (result == 0) {
        throw std::runtime_error("the peer closed a connection");
    }
    end_ += bytes_moved(result, "recv");
}

void tcp_stream::queue_file(int file, std::size_t offset, std::size_t size) {
    file_ = file;
    file_offset_ = static_cast<off_t>(offset);
    file_left_ = size;
}

bool tcp_stream::flush() {
    if (!output_.empty()) {
        const int flags = file_left_ > 0 ? MSG_MORE : 0;
        output_.erase(0, bytes_moved(send(descriptor(), output_.data(), output_.size(), flags), "send"));
    }
    if (output_.empty() && file_left_ > 0) {
        file_left_ -= bytes_moved(sendfile(descriptor(), file_, &file_offset_, file_left_), "sendfile");
    }
    return is_flushed();
}

}  // namespace mcrelay::bench
