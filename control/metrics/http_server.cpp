#include "control/metrics/http_server.hpp"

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

awaitable<void> serve_one(tcp::socket socket, std::shared_ptr<const scraper> scrape) {
    boost::beast::tcp_stream stream(std::move(socket));
    boost::beast::flat_buffer buffer;
    http::request_parser<http::empty_body> parser;
    parser.header_limit(largest_header);
    stream.expires_after(patience);
    co_await http::async_read(stream, buffer, parser, asio::use_awaitable);

    const std::string_view target = parser.get().target();
    http::response<http::string_body> response(http::status::ok, parser.get().version());
    response.set(http::field::content_type, "text/plain; version=0.0.4; charset=utf-8");
    if (parser.get().method() == http::verb::get && target.substr(0, target.find('?')) == "/metrics") {
        response.body() = co_await (*scrape)();
    } else {
        response.result(http::status::not_found);
        response.body() = "There is only GET /metrics.\n";
    }
    response.keep_alive(false);
    response.prepare_payload();
    stream.expires_after(patience);
    co_await http::async_write(stream, response, asio::use_awaitable);
}

awaitable<void> accept_all(tcp::acceptor listener, std::shared_ptr<const scraper> scrape) {
    asio::steady_timer pause(listener.get_executor());
    for (;;) {
        boost::system::error_code failure;
        auto socket = co_await listener.async_accept(asio::redirect_error(asio::use_awaitable, failure));
        if (failure) {
            // Out of descriptors, most likely, and trying again at once would spin.
            pause.expires_after(std::chrono::milliseconds(100));
            co_await pause.async_wait(asio::use_awaitable);
        } else if (scrape.use_count() <= most_connections) {
            asio::co_spawn(listener.get_executor(), serve_one(std::move(socket), scrape), asio::detached);
        }
    }
}

}  // namespace

void serve_http(asio::io_context& loop, const ip_endpoint& endpoint, scraper scrape) {
    try {
        tcp::acceptor listener(loop, {asio::ip::make_address(endpoint.address.to_string()), endpoint.port});
        // Each connection holds the scraper, so its use count is theirs.
        asio::co_spawn(loop,
                       accept_all(std::move(listener), std::make_shared<const scraper>(std::move(scrape))),
                       asio::detached);
    } catch (const boost::system::system_error& failure) {
        fail(error_kind::system, "metrics.listen: cannot listen on {}: {}", endpoint.to_string(),
             failure.code().message());
    }
}

}  // namespace mcrelay::control::metrics
