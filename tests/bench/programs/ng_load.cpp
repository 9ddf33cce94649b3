// Makes GRE-in-UDP sessions over ng, with a fixed number of requests in flight, and prints JSON.
#include <array>
#include <chrono>

#include "common/error.hpp"
#include "common/file_descriptor.hpp"
#include "common/socket_address.hpp"
#include "common/text.hpp"
#include "control/ng/bencode.hpp"
#include "tests/bench/programs/options.hpp"
#include "tests/bench/programs/traffic.hpp"

namespace mcrelay::bench {
namespace {

namespace bencode = control::ng::bencode;

// A session's offer is an even step, and its answer the next. The step is the cookie.
std::string request_for(std::uint32_t step) {
    const std::uint32_t number = step / 2;
    const bool is_answer = step % 2 == 1;
    const auto address = party_address(party_number(number, is_answer), traffic_kind::udp);
    bencode::dictionary request;
    request.add("command", is_answer ? "answer" : "offer")
        .add("call-id", fmt::format("{:08x}-ng@mcdata.example.org", number))
        .add("from-tag", fmt::format("a{:09}", number))
        .add("ICE", "remove")
        .add("sdp", fmt::format("v=0\r\no=- 1 1 IN IP4 {0}\r\ns=-\r\nc=IN IP4 {0}\r\nt=0 0\r\n"
                                "m=application 5000 udp MCDATA\r\n",
                                address));
    if (is_answer) {
        request.add("to-tag", fmt::format("b{:09}", number));
    } else {
        request.add("max-bytes", "1000GB").add("max-time", "86400");
    }
    return fmt::format("{} {}", step, request.encoded());
}

// Throws unless the reply points the party at the relay.
std::uint32_t step_of(std::string_view reply, const std::string& relay_address) {
    const auto space = reply.find(' ');
    const auto message = bencode::parse(reply.substr(space + 1));
    const auto* sdp = message.find("sdp");
    if (sdp == nullptr || sdp->text.find("c=IN IP4 " + relay_address) == std::string_view::npos ||
        sdp->text.find("m=application 0 ") != std::string_view::npos) {
        fail(error_kind::invalid_input, "a request was not relayed: {}", printable(reply));
    }
    return parse_decimal<std::uint32_t>(reply.substr(0, space)).value();
}

void run(const options& given) {
    socket_address server(ip_endpoint::parse(given.text("server")).value());
    const file_descriptor link(socket(AF_INET, SOCK_DGRAM, 0));
    const timeval patience{.tv_sec = 10};
    if (setsockopt(link.get(), SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience)) != 0 ||
        connect(link.get(), server.get(), server.size) != 0) {
        fail(error_kind::system, "cannot connect: {}", std::strerror(errno));
    }
    const auto ask = [&](std::uint32_t step) {
        const auto request = request_for(step);
        send(link.get(), request.data(), request.size(), 0);
    };

    const std::uint32_t sessions = given.count("sessions");
    const auto began = std::chrono::steady_clock::now();
    std::uint32_t started = 0;
    while (started < std::min(sessions, given.count("in_flight"))) {
        ask(2 * started++);
    }
    std::array<char, 4096> reply{};
    for (std::uint32_t replies = 0; replies < 2 * sessions; ++replies) {
        const auto size = recv(link.get(), reply.data(), reply.size(), 0);
        if (size <= 0) {
            fail(error_kind::unavailable, "a request got no reply: {}", std::strerror(errno));
        }
        const auto step =
            step_of({reply.data(), static_cast<std::size_t>(size)}, given.text("relay_address"));
        if (step % 2 == 0) {
            ask(step + 1);
        } else if (started < sessions) {
            ask(2 * started++);
        }
    }
    const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - began;
    fmt::print("{{\"sessions_per_second\": {:.0f}}}\n", sessions / elapsed.count());
}

}  // namespace
}  // namespace mcrelay::bench

int main(int argc, char** argv) {
    return mcrelay::bench::run_program(argc, argv, mcrelay::bench::run);
}
