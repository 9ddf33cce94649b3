#pragma once

#include <functional>
#include <memory>
#include <string>
#include <utility>

#include <boost/asio/io_context.hpp>
#include <boost/asio/posix/stream_descriptor.hpp>
#include <boost/asio/post.hpp>
#include <sys/socket.h>

#include "common/file_descriptor.hpp"
#include "dataplane/msrp/connection.hpp"

namespace mcrelay::dataplane::msrp {

// Moves a connection's bytes. It waits for readiness and then uses buffers that all connections
// share, so an idle one holds none.
class tcp_connection final : public connection, public std::enable_shared_from_this<tcp_connection> {
public:
    struct surroundings {
        boost::asio::io_context& loop;
        context& shared;
        const directory& legs;
        const tls_identity& identity;
        // Called when one has to wait for something that will not wake it, and when one has closed.
        std::function<void(tcp_connection&)> on_waiting;
        std::function<void(tcp_connection&)> on_closed;
    };

    tcp_connection(const surroundings& world, file_descriptor socket, const ip_endpoint& remote)
        : connection(world.shared, world.legs, world.identity, remote),
          world_(world),
          socket_(world.loop, socket.release()) {}

    void start_accepted() {
        note_open(false, false);
        read();
    }

    void start_connecting(bool uses_tls) {
        is_write_pending_ = true;
        when(descriptor::wait_write, [this, uses_tls] {
            is_write_pending_ = false;
            int failure = 0;
            socklen_t size = sizeof(failure);
            getsockopt(socket_.native_handle(), SOL_SOCKET, SO_ERROR, &failure, &size);
            failure == 0 ? note_open(true, uses_tls) : close(close_reason::hung_up);
            serve();
        });
    }

    void wake() override {
        if (!std::exchange(is_woken_, true)) {
            boost::asio::post(world_.loop, [this, self = shared_from_this()] {
                is_woken_ = false;
                shared_.now = monotonic_clock::now();
                serve();
            });
        }
    }

    // For the end of the process.
    void abandon() {
        is_woken_ = true;
        socket_.close();
        finish();
    }

private:
    using descriptor = boost::asio::posix::stream_descriptor;

    static constexpr std::size_t read_size = 256 * 1024UL;
    // One write takes about this much. It shrinks for a slow peer, whose chunks then get short enough
    // for others to pass between them.
    static constexpr std::size_t smallest_window = 4096;
    static constexpr std::size_t largest_window = 256 * 1024UL;

    static bool is_only_busy() { return errno == EAGAIN || errno == EINTR; }

    template <typename Action>
    void when(descriptor::wait_type readiness, Action action) {
        socket_.async_wait(readiness, [this, self = shared_from_this(), action](auto /*failure*/) {
            if (socket_.is_open()) {
                shared_.now = monotonic_clock::now();
                action();
            }
        });
    }

    void read() {
        thread_local std::string buffer(read_size, '\0');
        // Until it has a leg, a connection must not be able to make the relay hold much.
        const auto most = has_had_legs() ? read_size : frame_reader::largest_head;
        if (wants_input()) {
            const auto size = recv(socket_.native_handle(), buffer.data(), most, 0);
            if (size > 0) {
                receive({buffer.data(), static_cast<std::size_t>(size)});
            } else if (size == 0 || !is_only_busy()) {
                close(close_reason::hung_up);
            }
        }
        serve();
    }

    void serve() {
        if (!socket_.is_open()) {
            return;
        }
        resume();
        if (!is_write_pending_) {
            write();
        }
        if (is_closing()) {
            abandon();
            world_.on_closed(*this);
        } else if (is_waiting()) {
            world_.on_waiting(*this);
        } else if (wants_input() && is_open() && !std::exchange(is_read_pending_, true)) {
            when(descriptor::wait_read, [this] {
                is_read_pending_ = false;
                read();
            });
        }
    }

    void write() {
        thread_local std::string fresh;
        fresh.clear();
        const bool is_retry = !unsent_.empty();
        if (!is_retry) {
            produce(fresh, window_);
        }
        const std::string_view bytes = is_retry ? unsent_ : fresh;
        if (bytes.empty()) {
            return;
        }
        const auto sent = send(socket_.native_handle(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
        if (sent < 0 && !is_only_busy()) {
            // What the peer sent before it went, its responses above all, can still be read. That ends it.
            std::string().swap(unsent_);
            return;
        }
        std::string(bytes.substr(static_cast<std::size_t>(std::max<ssize_t>(sent, 0)))).swap(unsent_);
        note_blocked(!unsent_.empty());
        if (unsent_.empty() && !is_retry && bytes.size() < window_) {
            return;
        }
        if (!is_retry) {
            window_ =
                std::clamp(unsent_.empty() ? window_ * 2 : window_ / 2, smallest_window, largest_window);
        }
        is_write_pending_ = true;
        when(descriptor::wait_write, [this] {
            is_write_pending_ = false;
            serve();
        });
    }

    const surroundings& world_;
    descriptor socket_;
    std::string unsent_;
    std::size_t window_ = frame_reader::largest_piece;
    bool is_woken_ = false;
    bool is_read_pending_ = false;
    bool is_write_pending_ = false;
};

}  // namespace mcrelay::dataplane::msrp
