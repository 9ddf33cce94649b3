#include "dataplane/msrp/sockets.hpp"

#include <algorithm>
#include <cstdlib>
#include <cstring>

#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/resource.h>
#include <sys/socket.h>

#include "common/error.hpp"
#include "common/log.hpp"
#include "common/socket_address.hpp"

namespace mcrelay::dataplane::msrp {
namespace {

// What the kernel has taken and not sent, no short message can overtake.
constexpr int most_unsent = 32 * 1024;
constexpr int seconds_before_keepalive = 120;
constexpr int seconds_between_probes = 30;
constexpr int keepalive_probes = 5;
constexpr int port_tries = 16;
// The descriptors below this number are counted, and the limit is raised to leave them to the rest.
constexpr int descriptors_for_the_rest = 1024;

file_descriptor open_socket(const ip_address& address, int kind) {
    return file_descriptor(
        socket(address.is_v4() ? AF_INET : AF_INET6, kind | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
}

void set(const file_descriptor& socket, int level, int option, int value) {
    setsockopt(socket.get(), level, option, &value, sizeof(value));
}

void tune(const file_descriptor& socket, const msrp_config& settings) {
    set(socket, IPPROTO_TCP, TCP_NODELAY, 1);
    set(socket, IPPROTO_TCP, TCP_NOTSENT_LOWAT, most_unsent);
    set(socket, SOL_SOCKET, SO_KEEPALIVE, 1);
    set(socket, IPPROTO_TCP, TCP_KEEPIDLE, seconds_before_keepalive);
    set(socket, IPPROTO_TCP, TCP_KEEPINTVL, seconds_between_probes);
    // Later than the relay's own timeout, which gives the better reason. Linux also measures an idle
    // connection's silence against this, in place of counting its probes.
    constexpr int until_last_probe_ms =
        1000 * (seconds_before_keepalive + keepalive_probes * seconds_between_probes);
    set(socket, IPPROTO_TCP, TCP_USER_TIMEOUT,
        std::max(2 * static_cast<int>(settings.timeout.count()), until_last_probe_ms));
}

bool bind_to(const file_descriptor& socket, const ip_endpoint& place) {
    socket_address address(place);
    return bind(socket.get(), address.get(), address.size) == 0;
}

ip_endpoint name_of(const file_descriptor& socket) {
    socket_address address;
    getsockname(socket.get(), address.get(), &address.size);
    return address.endpoint();
}

// The kernel reaches its own addresses from those same addresses. Nothing is sent.
bool is_own(const ip_endpoint& remote) {
    const auto probe = open_socket(remote.address, SOCK_DGRAM);
    socket_address address(remote);
    return connect(probe.get(), address.get(), address.size) == 0 && name_of(probe).address == remote.address;
}

// What comes back to a port of the media range would be taken by the fast path.
file_descriptor bind_outside_media(const ip_address& local, const config& settings) {
    for (int attempt = 0; attempt < port_tries; ++attempt) {
        auto socket = open_socket(local, SOCK_STREAM);
        const auto port =
            static_cast<std::uint16_t>(attempt == 0 ? 0 : 1024 + arc4random_uniform(65536 - 1024));
        if (!bind_to(socket, {local, port})) {
            continue;
        }
        const auto bound = name_of(socket).port;
        if (!settings.msrp.addresses.empty() || bound < settings.media.first_port ||
            bound > settings.media.last_port) {
            return socket;
        }
    }
    return file_descriptor();
}

}  // namespace

file_descriptor listen_at(const ip_endpoint& place, bool may_be_elsewhere) {
    auto socket = open_socket(place.address, SOCK_STREAM);
    set(socket, SOL_SOCKET, SO_REUSEADDR, 1);
    // Else a forged SYN would bring its victim six answers. The client repeats its own SYN anyway.
    set(socket, IPPROTO_TCP, TCP_SYNCNT, 1);
    // A new IPv6 address is tentative for a moment.
    set(socket, IPPROTO_IP, IP_FREEBIND, may_be_elsewhere || !place.address.is_v4() ? 1 : 0);
    if (!bind_to(socket, place) || listen(socket.get(), SOMAXCONN) != 0) {
        fail(error_kind::system, "cannot listen for MSRP on {}: {}; check msrp.port and msrp.addresses",
             place.to_string(), std::strerror(errno));
    }
    return socket;
}

accepted_socket accept_from(int listener, const msrp_config& settings) {
    socket_address address;
    file_descriptor socket(accept4(listener, address.get(), &address.size, SOCK_NONBLOCK | SOCK_CLOEXEC));
    if (socket.is_open()) {
        tune(socket, settings);
    }
    return {std::move(socket), address.endpoint()};
}

bool may_connect(const ip_endpoint& remote, const msrp_config& settings) {
    return settings.may_connect_to(remote.address) &&
           (settings.allow_local_peers || remote.port == settings.port || !is_own(remote));
}

file_descriptor connect_from(const ip_address& local, const ip_endpoint& remote, const config& settings) {
    const auto& msrp = settings.msrp;
    if (!may_connect(remote, msrp)) {
        log::debug("not connecting to {}, which is local; see msrp.allow_local_peers", remote.to_string());
        return file_descriptor();
    }
    auto socket = bind_outside_media(local, settings);
    tune(socket, msrp);
    socket_address address(remote);
    if (connect(socket.get(), address.get(), address.size) != 0 && errno != EINPROGRESS) {
        log::debug("cannot connect to {}: {}", remote.to_string(), std::strerror(errno));
        return file_descriptor();
    }
    return socket;
}

void set_dscp(int socket, const ip_address& remote, std::uint8_t dscp) {
    const int traffic_class = dscp << 2U;
    setsockopt(socket, remote.is_v4() ? IPPROTO_IP : IPPROTO_IPV6, remote.is_v4() ? IP_TOS : IPV6_TCLASS,
               &traffic_class, sizeof(traffic_class));
}

descriptor_budget::descriptor_budget(std::size_t connections) : wanted_(connections) {
    for (int number = 0; number < descriptors_for_the_rest; ++number) {
        reserved_ += fcntl(number, F_GETFD) >= 0 ? 1 : 0;
    }
    rlimit limit{};
    getrlimit(RLIMIT_NOFILE, &limit);
    limit.rlim_cur = std::max(limit.rlim_cur, std::min(limit.rlim_max, wanted_ + descriptors_for_the_rest));
    setrlimit(RLIMIT_NOFILE, &limit);
    follow_limit();
}

void descriptor_budget::follow_limit() {
    rlimit limit{};
    getrlimit(RLIMIT_NOFILE, &limit);
    const auto allowed = std::min(wanted_, limit.rlim_cur - std::min(limit.rlim_cur, reserved_));
    if (std::exchange(allowed_, allowed) != allowed && allowed < wanted_) {
        log::warning(
            "the limit of {} open files leaves room for {} MSRP connections; raise it to {} for "
            "msrp.max_connections = {}",
            limit.rlim_cur, allowed, wanted_ + descriptors_for_the_rest, wanted_);
    }
}

}  // namespace mcrelay::dataplane::msrp
