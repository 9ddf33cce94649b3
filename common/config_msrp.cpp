#include "common/config_msrp.hpp"

#include <algorithm>

#include <fmt/core.h>

namespace mcrelay {
namespace {

std::vector<ip_address> read_addresses(const setting& written) {
    constexpr std::string_view expected = R"(one unicast address of each family, such as ["192.0.2.7"])";
    std::vector<ip_address> addresses;
    for (const auto& element : written.elements()) {
        const auto address = element.address<ip_address>(expected);
        if (!(address.is_routable_unicast() || address.is_loopback()) ||
            std::ranges::count(addresses, address.family(), &ip_address::family) > 0) {
            element.must_be(expected);
        }
        addresses.push_back(address);
    }
    return addresses;
}

void read_tls_files(const setting& table, msrp_config& msrp) {
    for (const auto& [key, path] : {std::pair{"certificate", &msrp.certificate},
                                    {"private_key", &msrp.private_key},
                                    {"ca", &msrp.ca}}) {
        if (const auto* written = table.find(key)) {
            *path = written->text("the path of a PEM file");
        }
    }
    if (msrp.certificate.empty() && !msrp.private_key.empty()) {
        table.require("private_key").reject("a key needs its certificate; add msrp.certificate");
    }
    msrp.private_key = msrp.private_key.empty() ? msrp.certificate : msrp.private_key;
}

void read_bounds(const setting& table, msrp_config& msrp) {
    for (const auto& [key, time] :
         {std::pair{"bind_timeout", &msrp.bind_timeout}, {"timeout", &msrp.timeout}}) {
        if (const auto* written = table.find(key)) {
            const auto time_ms = written->quantity(parse_time_ms);
            if (time_ms < 100 || time_ms > 3'600'000) {
                written->must_be("a time from 100ms to 1h");
            }
            *time = milliseconds(time_ms);
        }
    }
    if (const auto* backlog = table.find("member_backlog")) {
        msrp.member_backlog = backlog->quantity(parse_bytes);
        if (msrp.member_backlog < 1'000'000 || msrp.member_backlog > 1U << 30U) {
            backlog->must_be("a size from 1MB to 1GiB");
        }
    }
    if (const auto* connections = table.find("max_connections")) {
        msrp.max_connections = connections->integer<std::uint32_t>(1, 1'000'000);
    }
    if (const auto* rate = table.find("packets_per_second")) {
        msrp.packets_per_second = rate->integer<std::uint32_t>(1, 100'000'000);
    }
}

}  // namespace

msrp_config read_msrp(const setting& table, const setting& media_table, const media_config& media) {
    msrp_config msrp;
    const auto* port = table.find("port");
    if (port != nullptr) {
        msrp.port = port->integer<std::uint16_t>(1, 65535);
    }
    if (const auto* addresses = table.find("addresses")) {
        msrp.addresses = read_addresses(*addresses);
    }
    if (msrp.addresses.empty() && msrp.port >= media.first_port && msrp.port <= media.last_port) {
        (port != nullptr ? *port : media_table.require("port_range"))
            .reject(fmt::format(
                "msrp.port {} is inside media.port_range, which the fast path takes; move one", msrp.port));
    }
    if (const auto* allowed = table.find("allow_local_peers")) {
        msrp.allow_local_peers = allowed->boolean();
    }
    if (const auto* required = table.find("require_client_certificate")) {
        msrp.require_client_certificate = required->boolean();
    }
    read_tls_files(table, msrp);
    read_bounds(table, msrp);
    return msrp;
}

}  // namespace mcrelay
