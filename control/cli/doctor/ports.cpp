// The ports that the daemons listen on, and the range that the fast path keeps from the kernel.

#include <cstring>
#include <sstream>

#include <fmt/core.h>

#include "common/file_descriptor.hpp"
#include "common/socket_address.hpp"
#include "control/cli/doctor/checks.hpp"

namespace mcrelay::cli::doctor {
namespace {

// An address of the relay's own interfaces does not exist until the dataplane runs.
bool is_relay_address(const config& settings, const ip_address& address) {
    for (const auto& interface : settings.interfaces) {
        for (const auto& prefix : interface.addresses) {
            if (prefix.address == address) {
                return true;
            }
        }
    }
    return false;
}

// It binds for an instant, and never listens.
void check_listener(examination& host, const std::string& key, const ip_endpoint& place, int type) {
    const file_descriptor probe(socket(place.address.is_v4() ? AF_INET : AF_INET6, type | SOCK_CLOEXEC, 0));
    const int on = 1;
    if (type == SOCK_STREAM) {
        setsockopt(probe.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on));
    }
    if (is_relay_address(host.settings, place.address)) {
        setsockopt(probe.get(), IPPROTO_IP, IP_FREEBIND, &on, sizeof(on));
    }
    socket_address address(place);
    const int failure = bind(probe.get(), address.get(), address.size) == 0 ? 0 : errno;
    const auto subject = fmt::format("{} ({})", place.to_string(), key);
    if (failure == 0) {
        host.pass("port", subject + " is free");
    } else if (failure == EADDRINUSE) {
        host.fault("port", subject + " is in use",
                   fmt::format("ss -lnp{} sport = :{}  # stop that program, or change {}",
                               type == SOCK_STREAM ? 't' : 'u', place.port, key));
    } else {
        host.fault("port", fmt::format("{}: {}", subject, std::strerror(failure)), host.edit("set " + key));
    }
}

void check_ephemeral_ports(examination& host) {
    const auto& media = host.settings.media;
    unsigned first = 0;
    unsigned last = 0;
    std::istringstream(first_line("/proc/sys/net/ipv4/ip_local_port_range")) >> first >> last;
    const auto range = fmt::format("{}-{}", media.first_port, media.last_port);
    const auto reserved = first_line("/proc/sys/net/ipv4/ip_local_reserved_ports");
    if (first > media.last_port || last < media.first_port ||
        fmt::format(",{},", reserved).find("," + range + ",") != std::string::npos) {
        host.pass("port_range", "the kernel leaves ports " + range + " to the relay");
    } else {
        host.warn("port_range",
                  "the kernel may pick ports in " + range + ", where the fast path takes the replies",
                  fmt::format("sysctl -w net.ipv4.ip_local_reserved_ports={}{}{}  # and in /etc/sysctl.d",
                              reserved, reserved.empty() ? "" : ",", range));
    }
}

}  // namespace

void check_ports(examination& host) {
    const auto& settings = host.settings;
    if (!host.mcrelayd && settings.metrics_listen) {
        check_listener(host, "metrics.listen", *settings.metrics_listen, SOCK_STREAM);
    }
    if (!host.mcrelayd && settings.ng.listen) {
        check_listener(host, "ng.listen", *settings.ng.listen, SOCK_DGRAM);
    }
    if (!host.dataplane) {
        auto addresses = settings.msrp.addresses;
        if (addresses.empty()) {
            for (const auto& interface : settings.interfaces) {
                addresses.push_back(interface.addresses.front().address);
            }
        }
        for (const auto& address : addresses) {
            check_listener(host, "msrp", {address, settings.msrp.port}, SOCK_STREAM);
        }
    }
    check_ephemeral_ports(host);
}

}  // namespace mcrelay::cli::doctor
