#include "control/metrics/http_server.hpp"

#include <list>
#include <memory>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/detached.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/redirect_error.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/core/tcp_stream.hpp>
#include <boost/beast/http.hpp>

#include "common/error.hpp"

namespace mcrelay::control::metrics {
namespace {

namespace asio = boost::asio;
namespace http = boost::beast::http;
using asio::ip::tcp;
using scraper = std::function<awaitable<std::string>()>;

constexpr long most_connections = 64;
constexpr std::uint32_t largest_header = 8192;
constexpr std::chrono::seconds patience{5};

struct shared_parts {
    scraper scrape;
    // The connections that have not sent their request yet, oldest first.
    std::list<std::weak_ptr<boost::beast::tcp_stream>> silent;
};

awaitable<void> serve_one(std::shared_ptr<boost::beast::tcp_stream> stream,
                          std::shared_ptr<shared_parts> server) {
    boost::beast::flat_buffer buffer;
    http::request_parser<http::empty_body> parser;
    parser.header_limit(largest_header);
    stream->expires_after(patience);
    co_await http::async_read(*stream, buffer, parser, asio::use_awaitable);
    server->silent.remove_if([&](const auto& each) { return each.lock() == stream; });

    const std::string_view target = parser.get().target();
    http::response<http::string_body> response(http::status::ok, parser.get().version());
    response.set(http::field::content_type, "text/plain; version=0.0.4; charset=utf-8");
    if (parser.get().method() == http::verb::get && target.substr(0, target.find('?')) == "/metrics") {
        response.body() = co_await server->scrape();
    } else {
        response.result(http::status::not_found);
        response.body() = "There is only GET /metrics.\n";
    }
    response.keep_alive(false);
    response.prepare_payload();
    stream->expires_after(patience);
    co_await http::async_write(*stream, response, asio::use_awaitable);
}

// A scraper sends its request at once, so the connection that has been silent longest gives way.
bool make_room(const std::shared_ptr<shared_parts>& server) {
    auto& silent = server->silent;
    silent.remove_if([](const auto& each) { return each.expired(); });
    if (server.use_count() <= most_connections) {
        return true;
    }
    if (silent.empty()) {
        return false;
    }
    silent.front().lock()->close();
    silent.pop_front();
    return true;
}

awaitable<void> accept_all(tcp::acceptor listener, std::shared_ptr<shared_parts> server) {
    asio::steady_timer pause(listener.get_executor());
    for (;;) {
        boost::system::error_code failure;
        auto socket = co_await listener.async_accept(asio::redirect_error(asio::use_awaitable, failure));
        if (failure) {
            // Out of descriptors, most likely, and trying again at once would spin.
            pause.expires_after(std::chrono::milliseconds(100));
            co_await pause.async_wait(asio::use_awaitable);
        } else if (make_room(server)) {
            const auto stream = std::make_shared<boost::beast::tcp_stream>(std::move(socket));
            server->silent.push_back(stream);
            asio::co_spawn(listener.get_executor(), serve_one(stream, server), asio::detached);
        }
    }
}

}  // namespace

void serve_http(asio::io_context& loop, const ip_endpoint& endpoint, scraper scrape) {
    try {
        tcp::acceptor listener(loop, {asio::ip::make_address(endpoint.address.to_string()), endpoint.port});
        // Each connection holds these parts, so their use count is the number of connections.
        asio::co_spawn(
            loop,
            accept_all(std::move(listener), std::make_shared<shared_parts>(shared_parts{std::move(scrape)})),
            asio::detached);
    } catch (const boost::system::system_error& failure) {
        fail(error_kind::system, "metrics.listen: cannot listen on {}: {}", endpoint.to_string(),
             failure.code().message());
    }
}

}  // namespace mcrelay::control::metrics
