#include "control/ng/server.hpp"

#include <algorithm>
#include <unordered_set>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/local/stream_protocol.hpp>
#include <boost/asio/posix/stream_descriptor.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/redirect_error.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/write.hpp>

#include "common/daemon.hpp"
#include "common/error.hpp"
#include "common/log.hpp"
#include "control/ng/commands.hpp"
#include "control/ng/datagram_socket.hpp"

namespace mcrelay::control::ng {
namespace {

namespace asio = boost::asio;
using stream_protocol = asio::local::stream_protocol;

constexpr std::size_t longest_cookie = 256;
constexpr std::chrono::seconds reply_lifetime{30};
constexpr std::size_t reply_budget = 64U << 20U;

constexpr std::size_t most_connections = 256;
constexpr std::chrono::seconds patience{5};
constexpr std::size_t read_size = 16U << 10U;
constexpr milliseconds between_accepts{10};

class udp_listener {
public:
    udp_listener(asio::io_context& loop, const config& settings, commands& handler)
        : allowed_(settings.ng.allowed),
          handler_(handler),
          socket_(*settings.ng.listen, settings.redis.has_value()),
          readable_(loop, socket_.descriptor()),
          replies_(reply_lifetime, reply_budget) {
        wait();
    }
    udp_listener(const udp_listener&) = delete;
    udp_listener& operator=(const udp_listener&) = delete;
    ~udp_listener() { readable_.release(); }

private:
    void wait() {
        readable_.async_wait(asio::posix::descriptor_base::wait_read,
                             [this](boost::system::error_code failure) {
                                 if (!failure) {
                                     receive_some();
                                     wait();
                                 }
                             });
    }

    void receive_some() {
        for (const auto& [bytes, path] : socket_.receive()) {
            take(bytes, path);
        }
    }

    [[nodiscard]] bool is_allowed(const ip_address& peer) const {
        const auto holds_peer = [&](const ip_prefix& prefix) { return prefix.contains(peer); };
        return allowed_.empty() ? peer.is_loopback() : std::ranges::any_of(allowed_, holds_peer);
    }

    void take(std::string_view bytes, const datagram_socket::return_path& path) {
        const auto peer = path.peer.endpoint();
        const auto space = bytes.find(' ');
        if (!is_allowed(peer.address) || space == 0 || space > longest_cookie) {
            log::debug("ignored an ng datagram from {}: not in ng.allow, or no cookie", peer.to_string());
            return;
        }
        const auto cookie = bytes.substr(0, space + 1);
        // The request's hash too, since a restarted client may use a cookie again.
        auto key = fmt::format("{}{:x} {:x} {}", cookie, std::hash<std::string_view>{}(bytes), peer.port,
                               peer.address.to_bytes());
        if (const auto* sent = replies_.find(key, monotonic_clock::now())) {
            send(*sent, path);
        } else if (in_progress_.insert(key).second) {
            asio::co_spawn(
                readable_.get_executor(), handler_.serve(std::string(bytes.substr(cookie.size()))),
                [this, path, key = std::move(key)](const std::exception_ptr& /*thrown*/,
                                                   const std::string& reply) { finish(key, reply, path); });
        }
    }

    void send(std::string bytes, const datagram_socket::return_path& path) {
        if (socket_.queue(std::move(bytes), path)) {
            asio::post(readable_.get_executor(), [this] { socket_.flush(); });
        }
    }

    void finish(const std::string& key, const std::string& reply, const datagram_socket::return_path& path) {
        in_progress_.erase(key);
        if (reply.empty()) {
            return;
        }
        const auto cookie = key.substr(0, key.find(' ') + 1);
        auto bytes = cookie + reply;
        if (bytes.size() > datagram_socket::largest_datagram) {
            const error failure(error_kind::unsupported, "the reply does not fit a datagram; use ng.socket");
            bytes = cookie + error_reply({failure.what(), sip_refusal_for(failure)}).encoded();
        }
        send(bytes, path);
        const auto size = bytes.capacity();
        replies_.put(key, std::move(bytes), size, monotonic_clock::now());
    }

    // A reload changes it.
    const std::vector<ip_prefix>& allowed_;
    commands& handler_;
    datagram_socket socket_;
    asio::posix::stream_descriptor readable_;
    recent<std::string> replies_;
    std::unordered_set<std::string> in_progress_;
};

class stream_listener {
public:
    stream_listener(asio::io_context& loop, const std::string& path, commands& handler)
        : handler_(handler), claim_(path) {
        try {
            stream_protocol::acceptor listener(loop, stream_protocol::endpoint(path));
            asio::co_spawn(loop, accept_all(std::move(listener)),
                           [](const std::exception_ptr& failure) { std::rethrow_exception(failure); });
        } catch (const boost::system::system_error& failure) {
            fail(error_kind::system, "ng.socket: cannot listen on {}: {}", path, failure.code().message());
        }
    }

private:
    awaitable<void> accept_all(stream_protocol::acceptor listener) {
        asio::steady_timer pause(listener.get_executor());
        for (;;) {
            // Beyond the limit they wait in the backlog, since Kamailio gives up a relay that hangs up.
            if (connections_ < most_connections) {
                boost::system::error_code failure;
                auto socket =
                    co_await listener.async_accept(asio::redirect_error(asio::use_awaitable, failure));
                if (!failure) {
                    ++connections_;
                    asio::co_spawn(listener.get_executor(),
                                   serve_one(std::make_shared<stream_protocol::socket>(std::move(socket))),
                                   [this](const std::exception_ptr& /*hung_up*/) { --connections_; });
                    continue;
                }
            }
            pause.expires_after(between_accepts);
            co_await pause.async_wait(asio::use_awaitable);
        }
    }

    static void close_later(const std::weak_ptr<stream_protocol::socket>& socket,
                            asio::steady_timer& deadline) {
        deadline.expires_after(patience);
        deadline.async_wait([socket](boost::system::error_code cancelled) {
            if (const auto open = socket.lock(); open && !cancelled) {
                open->close();
            }
        });
    }

    awaitable<void> serve_one(std::shared_ptr<stream_protocol::socket> socket) {
        asio::steady_timer deadline(socket->get_executor());
        close_later(socket, deadline);
        std::string bytes;
        boost::system::error_code failure;
        do {
            const auto known = bytes.size();
            bytes.resize(known + read_size);
            const auto count = co_await socket->async_read_some(
                asio::buffer(bytes) + known, asio::redirect_error(asio::use_awaitable, failure));
            bytes.resize(known + count);
        } while (!failure && bencode::is_unfinished(bytes));
        if (bytes.empty() || !socket->is_open()) {
            co_return;
        }
        deadline.cancel();
        const auto reply = co_await handler_.serve(std::move(bytes));
        close_later(socket, deadline);
        co_await asio::async_write(*socket, asio::buffer(reply), asio::use_awaitable);
    }

    commands& handler_;
    socket_claim claim_;
    std::size_t connections_ = 0;
};

}  // namespace

struct server::listeners {
    listeners(relay& core, request_observer observer) : handler(core, std::move(observer)) {}

    commands handler;
    std::optional<udp_listener> udp;
    std::optional<stream_listener> stream;
};

server::server(asio::io_context& loop, const config& settings, relay& core, request_observer observer)
    : listeners_(std::make_unique<listeners>(core, std::move(observer))) {
    if (settings.ng.listen) {
        listeners_->udp.emplace(loop, settings, listeners_->handler);
        log::info("serving ng on {}", settings.ng.listen->to_string());
    }
    if (!settings.ng.socket.empty()) {
        listeners_->stream.emplace(loop, settings.ng.socket, listeners_->handler);
        log::info("serving ng on {}", settings.ng.socket);
    }
}

server::~server() = default;

}  // namespace mcrelay::control::ng
