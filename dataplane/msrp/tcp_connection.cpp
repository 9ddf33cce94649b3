#include "dataplane/msrp/tcp_connection.hpp"

#include <algorithm>

#include <linux/sockios.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include "dataplane/msrp/sockets.hpp"

namespace mcrelay::dataplane::msrp {
namespace {

constexpr std::size_t read_size = 256 * 1024UL;
// One write takes about this much. It shrinks for a slow peer, whose chunks then get short enough for
// others to pass between them.
constexpr std::size_t smallest_window = 4096;
constexpr std::size_t largest_window = 256 * 1024UL;

bool is_only_busy() {
    return errno == EAGAIN;
}

ssize_t send_parts(int socket, const output& out) {
    thread_local std::vector<iovec> parts;
    parts.clear();
    out.for_each_part(
        [](std::string_view part) { parts.push_back({const_cast<char*>(part.data()), part.size()}); });
    const msghdr message{.msg_iov = parts.data(), .msg_iovlen = parts.size()};
    return parts.size() == 1 ? send(socket, parts[0].iov_base, parts[0].iov_len, MSG_NOSIGNAL)
                             : sendmsg(socket, &message, MSG_NOSIGNAL);
}

std::string bytes_after(std::size_t skipped, const output& out) {
    std::string rest;
    rest.reserve(out.size() - skipped);
    out.for_each_part([&](std::string_view part) {
        const auto gone = std::min(skipped, part.size());
        rest.append(part.substr(gone));
        skipped -= gone;
    });
    return rest;
}

}  // namespace

tcp_connection::tcp_connection(const surroundings& world, file_descriptor socket, const ip_endpoint& remote,
                               origin opened, std::string server_name)
    : connection(world.shared, world.legs, world.identity, remote),
      world_(world),
      socket_(std::move(socket)),
      origin_(opened),
      server_name_(std::move(server_name)) {}

void tcp_connection::mark(std::uint8_t dscp) {
    set_dscp(socket_.get(), remote().address, dscp);
}

connection::backflow tcp_connection::measure_backflow() const {
    int in_kernel = 0;
    ioctl(socket_.get(), SIOCOUTQ, &in_kernel);
    return {sent_ - static_cast<std::uint64_t>(in_kernel), in_kernel > 0 || !unsent_.empty()};
}

void tcp_connection::note_ready(bool readable, bool writable, bool hung_up) {
    has_hung_up_ = has_hung_up_ || hung_up;
    is_readable_ = is_readable_ || readable || hung_up;
    is_writable_ = is_writable_ || writable || hung_up;
}

void tcp_connection::serve() {
    shared_.now = monotonic_clock::now();
    if (!is_open() && is_writable_) {
        complete_opening();
    }
    resume();
    if (is_open() && is_readable_ && wants_input()) {
        read();
    }
    if (is_open() && is_writable_) {
        write();
    }
    if (is_closing()) {
        finish();
        world_.on_closed(*this);
    } else if (is_waiting()) {
        world_.on_waiting(*this);
    } else if (is_readable_ && wants_input()) {
        wake();
    }
}

void tcp_connection::complete_opening() {
    int failure = 0;
    socklen_t size = sizeof(failure);
    if (origin_ != origin::incoming) {
        getsockopt(socket_.get(), SOL_SOCKET, SO_ERROR, &failure, &size);
    }
    if (failure == 0) {
        note_open(origin_ != origin::incoming, origin_ == origin::dialled_with_tls, server_name_);
    } else {
        close(close_reason::hung_up);
    }
}

void tcp_connection::read() {
    thread_local std::string buffer(read_size, '\0');
    // Until it has a leg, a connection must not be able to make the relay hold much.
    const auto most = has_had_legs() ? read_size : frame_reader::largest_head;
    const auto size = recv(socket_.get(), buffer.data(), most, 0);
    is_readable_ = has_hung_up_ || size == static_cast<ssize_t>(most);
    if (size > 0) {
        receive({buffer.data(), static_cast<std::size_t>(size)});
    } else if (size == 0 || has_hung_up_ || !is_only_busy()) {
        close(close_reason::hung_up);
    }
}

void tcp_connection::write() {
    thread_local output out(true);
    out.clear();
    const bool is_retry = !unsent_.empty();
    if (is_retry) {
        out.add_body(unsent_);
    } else {
        produce(out, is_broken_ ? 0 : window_);
    }
    if (out.size() == 0 || is_broken_) {
        return;
    }
    const auto result = send_parts(socket_.get(), out);
    if (result < 0 && !is_only_busy()) {
        // What the peer sent before it went, its responses above all, can still be read. That ends it.
        is_readable_ = has_hung_up_ = is_broken_ = true;
        unsent_.clear();
        wake();
        return;
    }
    const auto sent = static_cast<std::size_t>(std::max<ssize_t>(result, 0));
    const bool was_full = out.size() >= window_;
    sent_ += sent;
    is_writable_ = sent == out.size();
    bytes_after(sent, out).swap(unsent_);
    if (!is_retry && (was_full || !is_writable_)) {
        window_ = std::clamp(is_writable_ ? window_ * 2 : window_ / 2, smallest_window, largest_window);
    }
    if (is_writable_ && (is_retry || was_full)) {
        wake();
    }
}

}  // namespace mcrelay::dataplane::msrp
