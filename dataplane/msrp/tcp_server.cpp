#include "dataplane/msrp/tcp_server.hpp"

#include <list>
#include <map>
#include <set>
#include <tuple>

#include <boost/asio/io_context.hpp>
#include <boost/asio/posix/stream_descriptor.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>

#include "common/msrp_uri.hpp"
#include "dataplane/msrp/peer_finder.hpp"
#include "dataplane/msrp/sockets.hpp"
#include "dataplane/msrp/tcp_connection.hpp"

namespace mcrelay::dataplane::msrp {
namespace {

namespace asio = boost::asio;

constexpr milliseconds between_looks_at_waiting{5};
constexpr milliseconds between_accept_tries{100};
constexpr std::chrono::seconds between_looks_at_files{1};
constexpr milliseconds between_looks_at_names{2};
constexpr int accepts_at_once = 64;
// A connection that has made way for another keeps its descriptor until the next round.
constexpr std::size_t most_making_way = 16;
// Then the control thread sees to its other work.
constexpr milliseconds longest_turn{1};

std::vector<ip_address> addresses_of(const config& settings) {
    auto addresses = settings.msrp.addresses;
    for (const auto& interface : settings.interfaces) {
        for (const auto& prefix : interface.addresses) {
            if (settings.msrp.addresses.empty()) {
                addresses.push_back(prefix.address);
            }
        }
    }
    return addresses;
}

// Empty for an address, which SNI must not carry (RFC 6066 section 3).
std::string server_name_of(const message_leg_rules& rules) {
    auto host = rules.tls ? host_name_of(rules.party_path) : std::string_view();
    host.remove_suffix(host.ends_with('.') ? 1 : 0);
    return std::string(host);
}

}  // namespace

class tcp_server::state {
public:
    state(asio::io_context& loop, const config& settings, switchboard& board)
        : identity({settings.msrp.certificate, settings.msrp.private_key, settings.msrp.ca,
                    settings.state_dir + "/msrp-identity.pem"}),
          settings_(settings),
          board_(board),
          loop_(loop),
          world_{board.shared(),
                 board.legs(),
                 identity,
                 [this](tcp_connection& one) { serve_soon(one); },
                 [this](tcp_connection& one) { look_again_at(one); },
                 [this](tcp_connection& one) { forget(one); }},
          finder_(
              settings, board.shared(),
              [this](leg& wanted, const auto& local, const auto& remote) { dial(wanted, local, remote); }),
          descriptors_(settings.msrp.max_connections),
          clock_(loop),
          waiting_clock_(loop),
          names_clock_(loop),
          readiness_(loop, dup(poller_.descriptor())) {
        for (const auto& address : addresses_of(settings)) {
            accept(listeners_.emplace_back(
                loop, listen_at({address, settings.msrp.port}, settings.redis.has_value()).release()));
        }
        board.dial_with([this](leg& wanted) {
            finder_.find(wanted);
            await_names();
        });
        keep_time();
        await_readiness();
    }

    state(const state&) = delete;
    state& operator=(const state&) = delete;

    ~state() {
        board_.dial_with(nullptr);
        is_running_ = true;
        for (const auto& [key, entry] : connections_) {
            entry.wire->finish();
        }
    }

    void close_connections() {
        for (const auto& [key, entry] : connections_) {
            entry.wire->close(close_reason::standby);
        }
    }

    tls_identity identity;

private:
    using descriptor = asio::posix::stream_descriptor;
    // Both ends, and what a TLS peer must show.
    using destination =
        std::tuple<ip_address, ip_address, std::uint16_t, bool, std::vector<std::string>, std::string>;

    struct record {
        std::unique_ptr<tcp_connection> wire;
        std::uint64_t number = 0;
        std::optional<destination> dialled;
    };

    void accept(descriptor& listener) {
        listener.async_wait(descriptor::wait_read, [this, &listener](auto cancelled) {
            if (!cancelled) {
                accept_waiting(listener);
            }
        });
    }

    void accept_waiting(descriptor& listener) {
        world_.shared.now = monotonic_clock::now();
        descriptors_.follow_limit();
        for (int count = 0; count < accepts_at_once; ++count) {
            auto [socket, remote] = accept_from(listener.native_handle(), settings_.msrp);
            if (!socket.is_open() && errno != EAGAIN && errno != ECONNABORTED) {
                // Out of descriptors, the listener would be ready again at once.
                auto pause = std::make_shared<asio::steady_timer>(loop_, between_accept_tries);
                pause->async_wait([this, &listener, pause](auto /*cancelled*/) { accept(listener); });
                return;
            }
            if (!socket.is_open()) {
                break;
            }
            if (world_.shared.is_standby) {
                ++world_.shared.counters.closed[static_cast<std::size_t>(close_reason::standby)];
            } else if (make_room()) {
                add(std::move(socket), remote, tcp_connection::origin::incoming);
            }
            if (connections_.size() >= descriptors_.connections() + most_making_way) {
                break;
            }
        }
        accept(listener);
    }

    bool make_room() {
        if (connections_.size() < descriptors_.connections() || close_oldest_stranger()) {
            return true;
        }
        ++world_.shared.counters.closed[static_cast<std::size_t>(close_reason::crowded)];
        return false;
    }

    bool close_oldest_stranger() {
        while (!newcomers_.empty()) {
            tcp_connection* oldest = newcomers_.extract(newcomers_.begin()).mapped();
            if (oldest->is_unbound() && !oldest->is_closing()) {
                oldest->close(close_reason::crowded);
                return true;
            }
        }
        return false;
    }

    // For a limit on open files that has been lowered.
    void shed_strangers() {
        descriptors_.follow_limit();
        if (connections_.size() <= descriptors_.connections()) {
            return;
        }
        auto staying = static_cast<std::size_t>(std::ranges::count_if(
            connections_, [](const auto& entry) { return !entry.first->is_closing(); }));
        while (staying > descriptors_.connections() && close_oldest_stranger()) {
            --staying;
        }
    }

    record& add(file_descriptor socket, const ip_endpoint& remote, tcp_connection::origin opened,
                std::string server_name = {}) {
        auto wire = std::make_unique<tcp_connection>(world_, std::move(socket), remote, opened,
                                                     std::move(server_name));
        if (!poller_.watch(wire->descriptor(), *wire)) {
            wire->close(close_reason::crowded);
        }
        newcomers_.emplace(++last_number_, wire.get());
        ++world_.shared.counters.connections;
        auto& entry = connections_[wire.get()];
        return entry = {std::move(wire), last_number_};
    }

    void await_readiness() {
        readiness_.async_wait(descriptor::wait_read, [this](auto cancelled) {
            if (!cancelled) {
                run_rounds();
                await_readiness();
            }
        });
    }

    void serve_soon(tcp_connection& one) {
        poller_.enqueue(one);
        if (!is_running_) {
            run_soon();
        }
    }

    void run_soon() {
        if (!std::exchange(is_run_posted_, true)) {
            asio::post(loop_, [this] {
                is_run_posted_ = false;
                run_rounds();
            });
        }
    }

    void run_rounds() {
        is_running_ = true;
        const auto end = monotonic_clock::now() + longest_turn;
        bool has_more = true;
        while (has_more && monotonic_clock::now() < end) {
            has_more = poller_.run_round();
        }
        is_running_ = false;
        if (has_more) {
            run_soon();
        }
    }

    void forget(tcp_connection& gone) {
        const auto entry = connections_.extract(&gone);
        const auto& dialled = entry.mapped().dialled;
        if (const auto found = dialled ? dialled_.find(*dialled) : dialled_.end();
            found != dialled_.end() && found->second == &gone) {
            dialled_.erase(found);
        }
        newcomers_.erase(entry.mapped().number);
        waiting_.erase(&gone);
        poller_.forget(gone);
        --world_.shared.counters.connections;
    }

    void await_names() {
        if (!finder_.is_looking() || std::exchange(awaits_names_, true)) {
            return;
        }
        names_clock_.expires_after(between_looks_at_names);
        names_clock_.async_wait([this](auto cancelled) {
            if (!cancelled) {
                awaits_names_ = false;
                world_.shared.now = monotonic_clock::now();
                finder_.collect();
                await_names();
            }
        });
    }

    void dial(leg& wanted, const ip_address& local, const ip_endpoint& remote) {
        const auto& rules = wanted.rules();
        const auto server_name = server_name_of(rules);
        destination key{local, remote.address, remote.port, rules.tls, rules.fingerprints, server_name};
        if (const auto found = dialled_.find(key); found != dialled_.end() && !found->second->is_closing()) {
            found->second->open_for(wanted);
            return;
        }
        auto socket = connect_from(local, remote, settings_);
        if (!socket.is_open()) {
            ++world_.shared.counters.closed[static_cast<std::size_t>(close_reason::hung_up)];
        } else if (make_room()) {
            auto& entry =
                add(std::move(socket), remote,
                    rules.tls ? tcp_connection::origin::dialled_with_tls : tcp_connection::origin::dialled,
                    server_name);
            dialled_[key] = entry.wire.get();
            entry.dialled = std::move(key);
            entry.wire->open_for(wanted);
        }
    }

    void look_again_at(tcp_connection& one) {
        waiting_.insert(&one);
        if (std::exchange(is_looking_, true)) {
            return;
        }
        waiting_clock_.expires_after(between_looks_at_waiting);
        waiting_clock_.async_wait([this](auto cancelled) {
            if (!cancelled) {
                is_looking_ = false;
                std::ranges::for_each(std::exchange(waiting_, {}), &tcp_connection::wake);
            }
        });
    }

    void keep_time() {
        const auto now = monotonic_clock::now();
        board_.check_timeouts(now);
        for (const auto& [key, entry] : connections_) {
            entry.wire->check_timeouts();
            if (entry.wire->is_unbound()) {
                newcomers_.emplace(entry.number, key);
            }
        }
        shed_strangers();
        if (now >= next_look_at_files_) {
            next_look_at_files_ = now + between_looks_at_files / 2;
            identity.follow_files();
        }
        const auto shortest = std::min(settings_.msrp.timeout, settings_.msrp.bind_timeout);
        clock_.expires_after(std::min(shortest / 8, milliseconds(between_looks_at_files) / 2));
        clock_.async_wait([this](auto cancelled) {
            if (!cancelled) {
                keep_time();
            }
        });
    }

    const config& settings_;
    switchboard& board_;
    asio::io_context& loop_;
    poller poller_;
    tcp_connection::surroundings world_;
    peer_finder finder_;
    descriptor_budget descriptors_;
    std::list<descriptor> listeners_;
    std::map<tcp_connection*, record> connections_;
    // Those that may have no leg, oldest first.
    std::map<std::uint64_t, tcp_connection*> newcomers_;
    std::map<destination, tcp_connection*> dialled_;
    std::set<tcp_connection*> waiting_;
    std::uint64_t last_number_ = 0;
    asio::steady_timer clock_;
    asio::steady_timer waiting_clock_;
    asio::steady_timer names_clock_;
    descriptor readiness_;
    bool is_running_ = false;
    bool is_run_posted_ = false;
    bool is_looking_ = false;
    bool awaits_names_ = false;
    instant next_look_at_files_;
};

tcp_server::tcp_server(asio::io_context& loop, const config& settings, switchboard& board)
    : state_(std::make_unique<state>(loop, settings, board)) {}

tcp_server::~tcp_server() = default;

void tcp_server::close_connections() {
    state_->close_connections();
}

const tls_identity& tcp_server::identity() const {
    return state_->identity;
}

}  // namespace mcrelay::dataplane::msrp
