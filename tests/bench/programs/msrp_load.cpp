// Plays both parties of MSRP sessions on one thread, as fast as the relay goes or at a rate, and prints JSON.
#include <algorithm>
#include <array>
#include <chrono>
#include <csignal>
#include <ctime>
#include <deque>
#include <fstream>
#include <limits>
#include <thread>

#include <sys/epoll.h>
#include <sys/socket.h>

#include "tests/bench/programs/msrp_party.hpp"
#include "tests/bench/programs/options.hpp"

namespace mcrelay::bench {
namespace {

using namespace std::chrono_literals;
using clock = std::chrono::steady_clock;
using seconds = std::chrono::duration<double>;

// At full speed the client naps instead of waiting in epoll, since the relay's core would pay to wake it.
constexpr auto nap = 50us;
constexpr auto pacing_step = 10ms;
constexpr auto longest_wait = 20s;

struct session {
    msrp_sender sender;
    msrp_receiver receiver;
    // For the sender and the receiver, whether epoll reports room to write.
    std::array<bool, 2> awaits_room{};

    [[nodiscard]] bool is_done() const {
        return sender.is_done() && receiver.is_done() && receiver.bytes() == sender.bytes();
    }
};

double idle_seconds(std::uint32_t core) {
    std::ifstream statistics("/proc/stat");
    const auto name = fmt::format("cpu{}", core);
    for (std::string word; statistics >> word && word != name;) {
    }
    double user = 0, nice = 0, system = 0, idle = 0, waiting = 0;
    statistics >> user >> nice >> system >> idle >> waiting;
    return (idle + waiting) / static_cast<double>(sysconf(_SC_CLK_TCK));
}

class load {
public:
    // Each session has five lines: the sender's paths, the receiver's, and the URI to connect to.
    explicit load(const options& given)
        : relay_core_(given.count("relay_core")), rate_(given.number("rate")) {
        std::ifstream file(given.text("file"));
        party_paths from, to;
        std::string first_hop;
        const auto next = [&](auto&... lines) { return (std::getline(file, lines) && ...); };
        const bool listens = given.count("receivers_listen") != 0;
        while (next(from.own, from.given, to.own, to.given, first_hop)) {
            auto socket = listens ? listen_at(to.own) : connect_to(first_hop);
            msrp_sender sender(connect_to(first_hop), from, bodies_, given.count("size"),
                               given.count("window"));
            if (listens) {
                socket = file_descriptor(checked(accept(socket.get(), nullptr, nullptr), "accept"));
            }
            sessions_.push_back(
                {std::move(sender), {std::move(socket), to, bodies_, given.count("size"), !listens}});
            watch(EPOLL_CTL_ADD, sessions_.size() - 1, false);
            watch(EPOLL_CTL_ADD, sessions_.size() - 1, true);
        }
    }

    void run(const options& given) {
        serve_for(seconds(given.number("warm_up")));
        const auto before = take_reading();
        serve_for(seconds(given.number("seconds")));
        const auto after = take_reading();
        drain();
        const auto elapsed = seconds(after.time - before.time).count();
        const auto each_second = [&](double reading::* count) {
            return (after.*count - before.*count) / elapsed;
        };
        fmt::print(R"({{"messages_per_second": {:.0f}, "bits_per_second": {:.0f}, "bytes": {:.0f}, )"
                   R"("client_share": {:.3f}, "relay_share": {:.3f}}})"
                   "\n",
                   each_second(&reading::messages), 8 * each_second(&reading::bytes), take_reading().bytes,
                   each_second(&reading::client_busy),
                   std::clamp(1 - each_second(&reading::relay_idle), 0.01, 1.0));
    }

private:
    struct reading {
        clock::time_point time;
        double client_busy;
        double relay_idle;
        double messages = 0;
        double bytes = 0;
    };

    [[nodiscard]] reading take_reading() const {
        reading now{clock::now(), static_cast<double>(std::clock()) / CLOCKS_PER_SEC,
                    idle_seconds(relay_core_)};
        for (const auto& each : sessions_) {
            now.messages += static_cast<double>(each.receiver.messages());
            now.bytes += static_cast<double>(each.receiver.bytes());
        }
        return now;
    }

    void watch(int operation, std::size_t index, bool receiver) {
        auto& own = sessions_[index];
        const bool wanted = receiver ? own.receiver.wants_to_write() : own.sender.wants_to_write();
        if (std::exchange(own.awaits_room[receiver], wanted) != wanted || operation == EPOLL_CTL_ADD) {
            epoll_event event{.events = wanted ? EPOLLIN | EPOLLOUT : EPOLLIN,
                              .data = {.u64 = 2 * index + receiver}};
            const int socket = receiver ? own.receiver.descriptor() : own.sender.descriptor();
            checked(epoll_ctl(poller_.get(), operation, socket, &event), "epoll_ctl");
        }
    }

    void write(std::size_t index) {
        auto& own = sessions_[index];
        own.receiver.write();
        own.sender.write(own.receiver.bytes(), own.receiver.is_bound() ? due_ : 0);
        watch(EPOLL_CTL_MOD, index, false);
        watch(EPOLL_CTL_MOD, index, true);
    }

    // Lets each session send what the rate has made due, a step at a time.
    void pace() {
        const auto steps = static_cast<double>((clock::now() - began_) / pacing_step);
        const auto due =
            static_cast<std::uint64_t>(steps * seconds(pacing_step).count() * rate_) / sessions_.size();
        if (std::exchange(due_, due) != due) {
            for (std::size_t index = 0; index < sessions_.size(); ++index) {
                write(index);
            }
        }
    }

    void serve_once() {
        if (rate_ > 0) {
            pace();
        }
        std::array<epoll_event, 256> room;
        const int wait_ms = rate_ > 0 ? 2 : 0;
        const int count = checked(epoll_wait(poller_.get(), room.data(), room.size(), wait_ms), "epoll_wait");
        if (count == 0 && wait_ms == 0) {
            std::this_thread::sleep_for(nap);
        }
        for (const auto& event : std::span(room).first(count)) {
            const std::size_t index = event.data.u64 / 2;
            if (event.events != EPOLLOUT) {
                event.data.u64 % 2 != 0 ? sessions_[index].receiver.read() : sessions_[index].sender.read();
            }
            write(index);
        }
    }

    void serve_for(seconds time) {
        for (const auto end = clock::now() + time; clock::now() < end;) {
            serve_once();
        }
    }

    void drain() {
        for (auto& each : sessions_) {
            each.sender.finish();
        }
        for (const auto end = clock::now() + longest_wait;
             !std::ranges::all_of(sessions_, &session::is_done);) {
            if (clock::now() > end) {
                throw std::runtime_error("not everything that was sent was answered and delivered");
            }
            serve_once();
        }
    }

    content bodies_;
    std::deque<session> sessions_;
    file_descriptor poller_{checked(epoll_create1(0), "epoll_create1")};
    std::uint32_t relay_core_;
    double rate_;
    clock::time_point began_ = clock::now();
    std::uint64_t due_ = std::numeric_limits<std::uint64_t>::max();
};

}  // namespace
}  // namespace mcrelay::bench

int main(int argc, char** argv) {
    using namespace mcrelay::bench;
    // sendfile has no flag to keep a closed connection from raising this.
    std::signal(SIGPIPE, SIG_IGN);
    return run_program(argc, argv, [](const options& given) { load(given).run(given); });
}
