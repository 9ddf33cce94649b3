// The ports that the daemons listen on, and the range that the fast path keeps from the kernel.

#include <cstring>
#include <fstream>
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

bool is_privileged(const ip_endpoint& place) {
    unsigned first_free = 1024;
    std::ifstream("/proc/sys/net/ipv4/ip_unprivileged_port_start") >> first_free;
    return place.port < first_free;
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
    } else if (failure == EACCES && is_privileged(place)) {
        host.fault("port", subject + " needs CAP_NET_BIND_SERVICE, which this process does not have",
                   host.edit("choose a port from 1024 up for " + key));
    } else {
        host.fault("port", fmt::format("{}: {}", subject, std::strerror(failure)), host.edit("set " + key));
    }
}

bool grants_low_ports(const std::filesystem::path& drop_ins) {
    std::error_code absent;
    for (const auto& entry : std::filesystem::directory_iterator(drop_ins, absent)) {
        std::ifstream file(entry.path());
        for (std::string line; std::getline(file, line);) {
            if (line.starts_with("AmbientCapabilities=") &&
                line.find("CAP_NET_BIND_SERVICE") != std::string::npos) {
                return true;
            }
        }
    }
    return false;
}

// Root can bind any port, but mcrelayd's unit has no capability.
void check_mcrelayd_listener(examination& host, const std::string& key, const ip_endpoint& place, int type) {
    constexpr std::string_view drop_ins = "/etc/systemd/system/mcrelayd.service.d";
    check_listener(host, key, place, type);
    if (host.findings.back().result != verdict::ok || !is_privileged(place) || grants_low_ports(drop_ins)) {
        return;
    }
    host.warn("port",
              fmt::format("{} ({}) needs CAP_NET_BIND_SERVICE, which mcrelayd's systemd unit does not have",
                          place.to_string(), key),
              fmt::format("mkdir -p {0} && printf '%s\\n' '[Service]' CapabilityBoundingSet={1} "
                          "AmbientCapabilities={1} >{0}/low-ports.conf  # then systemctl daemon-reload",
                          drop_ins, "CAP_NET_BIND_SERVICE"));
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
        check_mcrelayd_listener(host, "metrics.listen", *settings.metrics_listen, SOCK_STREAM);
    }
    if (!host.mcrelayd && settings.ng.listen) {
        check_mcrelayd_listener(host, "ng.listen", *settings.ng.listen, SOCK_DGRAM);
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
