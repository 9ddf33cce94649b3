#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/address.hpp"
#include "common/limits.hpp"
#include "common/units.hpp"

namespace mcrelay {

constexpr std::size_t most_interfaces = 16;
constexpr std::size_t most_addresses_per_interface = 8;
// Of all interfaces together.
constexpr std::size_t most_routes = 1000;
constexpr std::size_t most_workers = 64;

struct dataplane_config {
    // A core named twice runs two workers.
    std::vector<unsigned> cores{0};
    bool huge_pages = false;
    std::uint32_t max_sessions = 100'000;
    bool idle_backoff = true;
    // For each worker.
    std::uint32_t host_packets_per_second = 20'000;
    std::vector<std::string> eal_arguments;

    bool operator==(const dataplane_config&) const = default;
};

struct route_config {
    ip_prefix to;
    ip_address via;

    bool operator==(const route_config&) const = default;
};

struct interface_config {
    std::string name;
    std::string device;
    std::vector<ip_prefix> addresses;
    std::optional<mac_address> mac;
    // At most one of each family, in both lists.
    std::vector<ip_address> gateways;
    std::vector<ip_address> advertised_addresses;
    std::vector<route_config> routes;
    // 0 is untagged.
    std::uint16_t vlan = 0;
    std::uint16_t mtu = 1500;
    bool hide_topology = false;
    // Starts an error about this interface: `mcrelay.toml:14: interface "access"`.
    std::string origin;

    // A default route for each gateway, and then `routes`.
    [[nodiscard]] std::vector<route_config> all_routes() const;

    bool operator==(const interface_config&) const = default;
};

// What the relay writes as the port of a tunnel (TS 24.282 clause 20.1.2).
enum class port_policy : std::uint8_t { follow, zero, assign };

enum class latching : std::uint8_t { off, any_source, signalling_address };

struct media_config {
    std::uint16_t first_port = 10'000;
    std::uint16_t last_port = 32'767;
    port_policy ports = port_policy::follow;
    latching latch = latching::off;

    bool operator==(const media_config&) const = default;
};

struct msrp_config {
    std::uint16_t port = 2855;
    // Kernel addresses to use instead of the interfaces', at most one of each family.
    std::vector<ip_address> addresses;
    bool allow_local_peers = false;
    std::string certificate;
    std::string private_key;
    std::string ca;
    bool require_client_certificate = true;
    milliseconds bind_timeout{10'000};
    milliseconds timeout{30'000};
    byte_count member_backlog = 16U << 20U;
    std::uint32_t max_connections = 10'000;
    // For each worker.
    std::uint32_t packets_per_second = 500'000;

    [[nodiscard]] bool may_connect_to(const ip_address& address) const {
        return address.is_routable_unicast() ||
               (allow_local_peers && (address.is_loopback() || address.is_link_local()));
    }

    bool operator==(const msrp_config&) const = default;
};

struct limits_config {
    session_limits defaults;
    unsigned warn_percent = 80;

    bool operator==(const limits_config&) const = default;
};

struct class_config {
    // Empty keeps the sender's.
    std::optional<std::uint8_t> dscp;
    // Empty where the class has no table.
    std::optional<session_limits> limits;
    std::vector<std::string> resource_values;

    bool operator==(const class_config&) const = default;
};

struct priority_config {
    // AF41 and EF.
    per_priority<class_config> classes{{{}, {.dscp = 34}, {.dscp = 46}}};
    std::uint32_t emergency_reserve = 0;
    bool preempts = false;
    bool trusts_resource_priority = false;
    bool trusts_mcdata_info = false;

    bool operator==(const priority_config&) const = default;
};

struct ng_config {
    std::optional<ip_endpoint> listen;
    std::string socket;
    std::vector<ip_prefix> allowed;

    bool operator==(const ng_config&) const = default;
};

// Each may be unlimited, except reuse_ms.
struct timeouts_config {
    std::uint64_t offer_ms = 180'000;
    std::uint64_t idle_ms = 3'600'000;
    std::uint64_t blocked_ms = 30'000;
    std::uint64_t reuse_ms = 30'000;

    bool operator==(const timeouts_config&) const = default;
};

struct redis_config {
    // Either a unix socket, or a host and a port.
    std::string socket;
    std::string host;
    std::uint16_t port = 6379;
    unsigned database = 0;
    std::string user;
    std::string password;
    // Read at each connection, so that the password can change without a restart.
    std::string password_file;
    std::string prefix = "mcrelay";

    bool operator==(const redis_config&) const = default;
};

struct config {
    // Of the file that it was read from.
    std::string path;
    std::string run_dir = "/run/mcrelay";
    std::string state_dir = "/var/lib/mcrelay";
    // One of "debug", "info", "warning" and "error".
    std::string log_level = "info";
    bool logs_json = false;
    dataplane_config dataplane;
    std::vector<interface_config> interfaces;
    media_config media;
    msrp_config msrp;
    limits_config limits;
    timeouts_config timeouts;
    // How long usage records are kept: a quarter, and time to export it.
    std::uint64_t retention_ms = 100ULL * 24 * 60 * 60 * 1000;
    std::optional<redis_config> redis;
    bool starts_as_standby = false;
    std::optional<ip_endpoint> metrics_listen;
    ng_config ng;
    priority_config priority;

    [[nodiscard]] const session_limits& limits_for(priority_class level) const {
        const auto& own = priority.classes[level].limits;
        return own ? *own : limits.defaults;
    }

    [[nodiscard]] std::string control_socket() const { return run_dir + "/control.sock"; }
    [[nodiscard]] std::string dataplane_socket() const { return run_dir + "/dataplane.sock"; }
};

// Both throw error_kind::invalid_input as "FILE:LINE: cause".
config load_config(const std::string& path);
config parse_config(std::string_view bytes, const std::string& file_name);

}  // namespace mcrelay
