#include "dataplane/msrp/name_resolver.hpp"

#include <list>
#include <utility>

#include <ares.h>
#include <poll.h>

namespace mcrelay::dataplane::msrp {
namespace {

// c-ares doubles the wait for the second try, so a silent server costs six seconds.
constexpr int first_wait_ms = 2000;
constexpr int tries_of_each_server = 2;

struct name_query {
    name_resolver::result found;
    bool has_ended = false;
};

void end_query(void* asked, int status, int /*timeouts*/, ares_addrinfo* records) {
    auto& [found, has_ended] = *static_cast<name_query*>(asked);
    has_ended = true;
    if (status != ARES_SUCCESS) {
        found.failure = ares_strerror(status);
    }
    if (records == nullptr) {
        return;
    }
    for (const auto* record = records->nodes; record != nullptr; record = record->ai_next) {
        found.addresses.push_back(
            record->ai_family == AF_INET
                ? ip_address::from_v4(&reinterpret_cast<const sockaddr_in*>(record->ai_addr)->sin_addr)
                : ip_address::from_v6(&reinterpret_cast<const sockaddr_in6*>(record->ai_addr)->sin6_addr));
    }
    ares_freeaddrinfo(records);
}

void follow_socket(void* watched, ares_socket_t socket, int reads, int writes) {
    auto& sockets = *static_cast<std::vector<pollfd>*>(watched);
    std::erase_if(sockets, [&](const pollfd& each) { return each.fd == socket; });
    if (const auto events = static_cast<short>((reads != 0 ? POLLIN : 0) | (writes != 0 ? POLLOUT : 0))) {
        sockets.push_back({.fd = socket, .events = events});
    }
}

}  // namespace

struct name_resolver::state {
    std::list<name_query> queries;
    std::vector<pollfd> sockets;
    // It lasts only while there are queries, so that a change to /etc/resolv.conf takes effect.
    std::unique_ptr<std::remove_pointer_t<ares_channel>, decltype(&ares_destroy)> channel{nullptr,
                                                                                          &ares_destroy};

    int open() {
        ares_options options{.timeout = first_wait_ms,
                             .tries = tries_of_each_server,
                             .sock_state_cb = follow_socket,
                             .sock_state_cb_data = &sockets};
        ares_channel opened = nullptr;
        const int status = ares_init_options(&opened, &options,
                                             ARES_OPT_TIMEOUTMS | ARES_OPT_TRIES | ARES_OPT_SOCK_STATE_CB);
        channel.reset(status == ARES_SUCCESS ? opened : nullptr);
        return status;
    }

    void process() const {
        auto ready = sockets;
        ::poll(ready.data(), ready.size(), 0);
        for (const auto& each : ready) {
            ares_process_fd(channel.get(), (each.revents & ~POLLOUT) != 0 ? each.fd : ARES_SOCKET_BAD,
                            (each.revents & POLLOUT) != 0 ? each.fd : ARES_SOCKET_BAD);
        }
        ares_process_fd(channel.get(), ARES_SOCKET_BAD, ARES_SOCKET_BAD);
    }
};

name_resolver::name_resolver() : state_(std::make_unique<state>()) {}

name_resolver::~name_resolver() = default;

void name_resolver::look_up(const std::string& host) {
    auto& query = state_->queries.emplace_back(name_query{.found = {.host = host}});
    if (const int status = state_->channel ? ARES_SUCCESS : state_->open(); status != ARES_SUCCESS) {
        end_query(&query, status, 0, nullptr);
        return;
    }
    const ares_addrinfo_hints hints{.ai_flags = ARES_AI_NOSORT, .ai_family = AF_UNSPEC};
    ares_getaddrinfo(state_->channel.get(), host.c_str(), nullptr, &hints, end_query, &query);
}

std::vector<name_resolver::result> name_resolver::collect() {
    if (state_->channel) {
        state_->process();
    }
    std::vector<result> ended;
    for (auto& query : state_->queries) {
        if (query.has_ended) {
            ended.push_back(std::move(query.found));
        }
    }
    std::erase_if(state_->queries, [](const name_query& query) { return query.has_ended; });
    if (state_->queries.empty()) {
        state_->channel.reset();
    }
    return ended;
}

}  // namespace mcrelay::dataplane::msrp
