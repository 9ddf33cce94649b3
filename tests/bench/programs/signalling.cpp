// The SIP side of the benchmarks: makes sessions through the API, and prints JSON.
#include <algorithm>
#include <chrono>
#include <fstream>
#include <memory>
#include <random>
#include <thread>

#include <grpcpp/create_channel.h>

#include "control/api/relay.grpc.pb.h"
#include "tests/bench/programs/options.hpp"
#include "tests/bench/programs/traffic.hpp"

namespace mcrelay::bench {
namespace {

using clock = std::chrono::steady_clock;
using seconds = std::chrono::duration<double>;

constexpr std::uint16_t party_port = 5000;
// Above those that traffic is sent on.
constexpr std::uint32_t first_spare_session = 100'000'000;

void name_session(std::uint32_t number, v1::SessionRef& ref) {
    ref.set_call_id(fmt::format("{:08x}-4f2a-9c1d-b7e3@mcdata.example.org", number));
    ref.set_from_tag(fmt::format("a{:09}", number));
}

std::string sdp_of(std::uint32_t number, bool callee, traffic_kind kind) {
    const auto address = party_address(party_number(number, callee), kind);
    const auto port = kind == traffic_kind::udp || kind == traffic_kind::splice ? party_port : 0;
    const auto media =
        kind != traffic_kind::splice
            ? fmt::format("m=application {} udp MCDATA", port)
            : fmt::format(
                  "m=message {0} TCP/MSRP *\r\na=path:msrp://{1}:{0}/{2};tcp\r\na=setup:{3}\r\na=msrp-cema",
                  port, address, number, callee ? "passive" : "actpass");
    return fmt::format("v=0\r\no=- 1 1 IN IP{0} {1}\r\ns=-\r\nc=IN IP{0} {1}\r\nt=0 0\r\n{2}\r\n",
                       kind == traffic_kind::keyed_ipv6 ? 6 : 4, address, media);
}

// Keeps many requests in flight on one thread.
class client {
public:
    client(const std::string& socket, traffic_kind kind)
        : stub_(
              v1::Relay::NewStub(grpc::CreateChannel("unix:" + socket, grpc::InsecureChannelCredentials()))),
          kind_(kind) {}

    template <typename Request, typename Reply, typename Then>
    void call(std::unique_ptr<grpc::ClientAsyncResponseReader<Reply>> (v1::Relay::Stub::*method)(
                  grpc::ClientContext*, const Request&, grpc::CompletionQueue*),
              const Request& request, const Then& then) {
        auto call = std::make_unique<pending>();
        auto reply = std::make_shared<Reply>();
        call->then = [reply, then] { then(*reply); };
        ((*stub_).*method)(&call->context, request, &queue_)->Finish(reply.get(), &call->status, call.get());
        [[maybe_unused]] const auto* owned_by_the_queue = call.release();
        ++in_flight_;
    }

    void create(std::uint32_t number, std::function<void(const v1::Session&)> then) {
        v1::OfferRequest offer;
        name_session(number, *offer.mutable_session());
        offer.set_body(sdp_of(number, false, kind_));
        offer.mutable_answerer()->set_expected_address(party_address(party_number(number, true), kind_));
        offer.mutable_limits()->set_max_bytes(1'000'000'000'000);
        offer.mutable_limits()->set_max_time_ms(86'400'000);
        call(&v1::Relay::Stub::AsyncOffer, offer, [this, number, then = std::move(then)](const auto&) {
            v1::AnswerRequest answer;
            name_session(number, *answer.mutable_session());
            answer.mutable_session()->set_to_tag(fmt::format("b{:09}", number));
            answer.set_body(sdp_of(number, true, kind_));
            if (kind_ == traffic_kind::keyed || kind_ == traffic_kind::keyed_ipv6) {
                answer.set_gre_key(number * 2'654'435'761U);
            }
            call(&v1::Relay::Stub::AsyncAnswer, answer, [then](const auto& reply) { then(reply.session()); });
        });
    }

    void remove(std::uint32_t number) {
        v1::DeleteSessionRequest request;
        name_session(number, *request.mutable_session());
        call(&v1::Relay::Stub::AsyncDeleteSession, request, [](const auto&) {});
    }

    void wait_until_at_most(std::size_t most) {
        while (in_flight_ > most) {
            void* tag = nullptr;
            bool unused = false;
            queue_.Next(&tag, &unused);
            const std::unique_ptr<pending> done(static_cast<pending*>(tag));
            --in_flight_;
            if (!done->status.ok()) {
                throw std::runtime_error(done->status.error_message());
            }
            done->then();
        }
    }

private:
    struct pending {
        grpc::ClientContext context;
        grpc::Status status;
        std::function<void()> then;
    };

    std::unique_ptr<v1::Relay::Stub> stub_;
    grpc::CompletionQueue queue_;
    traffic_kind kind_;
    std::size_t in_flight_ = 0;
};

direction direction_from(std::uint32_t number, const v1::Media& media, bool callee) {
    const auto& in = media.legs(callee ? 1 : 0);
    const auto& out = media.legs(callee ? 0 : 1);
    return {party_number(number, callee), party_number(number, !callee),
            in.has_gre_key() ? in.gre_key() : std::uint32_t{party_port} << 16U | in.relay_port(),
            out.has_gre_key() ? out.gre_key() : out.relay_port() << 16U | party_port};
}

void load(client& relay, const options& given) {
    const std::uint32_t sessions = given.count("sessions");
    std::vector<direction> directions(std::size_t{2} * sessions);
    const auto began = clock::now();
    for (std::uint32_t number = 0; number < sessions; ++number) {
        relay.create(number, [&directions, number](const v1::Session& made) {
            directions[std::size_t{2} * number] = direction_from(number, made.media(0), false);
            directions[std::size_t{2} * number + 1] = direction_from(number, made.media(0), true);
        });
        relay.wait_until_at_most(128);
    }
    relay.wait_until_at_most(0);
    fmt::print("{{\"sessions_per_second\": {:.0f}}}\n", sessions / seconds(clock::now() - began).count());
    std::ofstream(given.text("file"), std::ios::binary)
        .write(reinterpret_cast<const char*>(directions.data()),
               static_cast<std::streamsize>(directions.size() * sizeof(direction)));
}

// In steps of 10 ms. Each session lives for a step.
void churn(client& relay, const options& given) {
    const std::uint32_t per_step = given.count("rate") / 100;
    const std::uint32_t steps = given.count("seconds") * 100;
    const auto began = clock::now();
    for (std::uint32_t step = 0; step <= steps; ++step) {
        std::this_thread::sleep_until(began + step * std::chrono::milliseconds(10));
        for (std::uint32_t i = 0; i < per_step; ++i) {
            const std::uint32_t number = first_spare_session + step * per_step + i;
            step < steps ? relay.create(number, [](const auto&) {}) : void();
            step > 0 ? relay.remove(number - per_step) : void();
        }
        relay.wait_until_at_most(0);
    }
    fmt::print("{{\"sessions_per_second\": {:.0f}}}\n",
               steps * per_step / seconds(clock::now() - began).count());
}

// The median time of each call, one at a time, on sessions picked at random.
void probe(client& relay, const options& given) {
    constexpr std::uint32_t repeats = 300;
    std::mt19937 random(1);
    const auto time = [&](const char* name, const char* after,
                          const std::function<void(std::uint32_t)>& start) {
        std::vector<double> times;
        for (std::uint32_t i = 0; i < repeats; ++i) {
            const auto began = clock::now();
            start(i);
            relay.wait_until_at_most(0);
            times.push_back(seconds(clock::now() - began).count() * 1e6);
        }
        std::ranges::sort(times);
        fmt::print("\"{}\": {:.0f}{}", name, times[repeats / 2], after);
    };
    const auto about_any = [&](auto request) {
        name_session(static_cast<std::uint32_t>(random() % given.count("sessions")),
                     *request.mutable_session());
        return request;
    };
    const auto ignore = [](const auto&) {};
    using stub = v1::Relay::Stub;
    fmt::print("{{");
    time("offer and answer", ", ", [&](std::uint32_t i) { relay.create(first_spare_session + i, ignore); });
    time("delete", ", ", [&](std::uint32_t i) { relay.remove(first_spare_session + i); });
    time("show", ", ",
         [&](auto) { relay.call(&stub::AsyncGetSession, about_any(v1::GetSessionRequest()), ignore); });
    time("limit", ", ",
         [&](auto) { relay.call(&stub::AsyncSetLimits, about_any(v1::SetLimitsRequest()), ignore); });
    time("list", ", ",
         [&](auto) { relay.call(&stub::AsyncListSessions, v1::ListSessionsRequest(), ignore); });
    time("stats", "}\n", [&](auto) { relay.call(&stub::AsyncGetStats, v1::GetStatsRequest(), ignore); });
}

}  // namespace
}  // namespace mcrelay::bench

int main(int argc, char** argv) {
    using namespace mcrelay::bench;
    return run_program(argc, argv, [](const options& given) {
        client relay(given.text("socket"), parse_kind(given.text("kind")));
        const std::map<std::string, void (*)(client&, const options&)> jobs{
            {"load", load}, {"churn", churn}, {"probe", probe}};
        jobs.at(given.text("job"))(relay, given);
    });
}
