#include "common/config.hpp"

#include <algorithm>
#include <array>

#include <sched.h>
#include <sys/un.h>

#include "common/config_interfaces.hpp"
#include "common/config_keys.hpp"
#include "common/config_msrp.hpp"
#include "common/config_priority.hpp"
#include "common/config_store.hpp"
#include "common/config_text.hpp"
#include "common/config_toml.hpp"
#include "common/error.hpp"

namespace mcrelay {
namespace {

constexpr auto log_levels = std::to_array<std::string_view>({"debug", "info", "warning", "error"});
constexpr auto log_formats = std::to_array<std::string_view>({"text", "json"});
// In the order of their enums.
constexpr auto port_policies = std::to_array<std::string_view>({"follow", "zero", "assign"});
constexpr auto latching_modes = std::to_array<std::string_view>({"off", "any-source", "signalling-address"});

void read_top_level(const setting& file, config& result) {
    if (const auto* run_dir = file.find("run_dir")) {
        result.run_dir = run_dir->text("the path of a directory");
        constexpr auto longest_socket_path = sizeof(sockaddr_un::sun_path) - 1;
        const auto socket_path = std::max(result.control_socket().size(), result.dataplane_socket().size());
        if (socket_path > longest_socket_path) {
            run_dir->reject(fmt::format("{} bytes is too long for the unix sockets in it; use at most {}",
                                        result.run_dir.size(),
                                        longest_socket_path - (socket_path - result.run_dir.size())));
        }
    }
    if (const auto* state_dir = file.find("state_dir")) {
        result.state_dir = state_dir->text("the path of a directory");
    }
    if (const auto* log_level = file.find("log_level")) {
        result.log_level = log_levels.at(log_level->choice(log_levels));
    }
    if (const auto* log_format = file.find("log_format")) {
        result.logs_json = log_format->choice(log_formats) == 1;
    }
}

std::vector<unsigned> read_cores(const setting& written) {
    // A bare number could be meant as a count of cores.
    if (written.form != setting::shape::list || written.children.empty() ||
        written.children.size() > most_workers) {
        written.must_be(fmt::format("a list of 1 to {} core numbers, such as [2, 3]", most_workers));
    }
    std::vector<unsigned> cores;
    cores.reserve(written.children.size());
    for (const auto& core : written.children) {
        cores.push_back(core.integer<unsigned>(0, CPU_SETSIZE - 1));
    }
    return cores;
}

dataplane_config read_dataplane(const setting& table) {
    dataplane_config dataplane;
    if (const auto* cores = table.find("cores")) {
        dataplane.cores = read_cores(*cores);
    }
    if (const auto* huge_pages = table.find("huge_pages")) {
        dataplane.huge_pages = huge_pages->boolean();
    }
    if (const auto* max_sessions = table.find("max_sessions")) {
        dataplane.max_sessions = max_sessions->integer<std::uint32_t>(1, 16'000'000);
    }
    if (const auto* idle_backoff = table.find("idle_backoff")) {
        dataplane.idle_backoff = idle_backoff->boolean();
    }
    if (const auto* host_rate = table.find("host_packets_per_second")) {
        dataplane.host_packets_per_second = host_rate->integer<std::uint32_t>(1, 100'000'000);
    }
    if (const auto* arguments = table.find("eal_arguments")) {
        constexpr std::string_view expected = "a list of strings, one for each argument";
        if (arguments->form != setting::shape::list) {
            arguments->must_be(expected);
        }
        for (const auto& argument : arguments->children) {
            dataplane.eal_arguments.push_back(argument.text(expected));
        }
    }
    return dataplane;
}

media_config read_media(const setting& table) {
    media_config media;
    if (const auto* range = table.find("port_range")) {
        if (range->elements().size() != 2) {
            range->must_be("[first, last], such as [10000, 32767]");
        }
        media.first_port = range->children[0].integer<std::uint16_t>(1024, 65535);
        media.last_port = range->children[1].integer<std::uint16_t>(1024, 65535);
        if (media.first_port > media.last_port) {
            range->reject(
                fmt::format("the first port, {}, is above the last, {}", media.first_port, media.last_port));
        }
    }
    if (const auto* policy = table.find("port_policy")) {
        media.ports = static_cast<port_policy>(policy->choice(port_policies));
    }
    if (const auto* mode = table.find("latching")) {
        media.latch = static_cast<latching>(mode->choice(latching_modes));
    }
    return media;
}

limits_config read_limits(const setting& table) {
    limits_config limits{.defaults = read_limit_keys(table, {})};
    if (const auto* warn_percent = table.find("warn_percent")) {
        limits.warn_percent = warn_percent->integer<unsigned>(1, 100);
    }
    return limits;
}

// Elsewhere 0 often turns a timeout off. Here it would end every session at once.
std::uint64_t read_nonzero_time_ms(const setting& written) {
    const auto time_ms = written.quantity(parse_time_ms);
    if (time_ms == 0) {
        written.must_be(R"(a time above zero, or "unlimited" to turn it off)");
    }
    return time_ms;
}

timeouts_config read_timeouts(const setting& table) {
    timeouts_config timeouts;
    if (const auto* offer = table.find("offer")) {
        timeouts.offer_ms = read_nonzero_time_ms(*offer);
    }
    if (const auto* idle = table.find("idle")) {
        timeouts.idle_ms = read_nonzero_time_ms(*idle);
    }
    if (const auto* blocked = table.find("blocked")) {
        timeouts.blocked_ms = blocked->quantity(parse_time_ms);
    }
    if (const auto* reuse = table.find("reuse")) {
        timeouts.reuse_ms = reuse->quantity(parse_time_ms);
        if (timeouts.reuse_ms == unlimited) {
            reuse->must_be("a finite time, since keys and ports would run out");
        }
    }
    return timeouts;
}

std::optional<ip_endpoint> read_listen(const setting& table) {
    const auto* listen = table.find("listen");
    if (listen == nullptr) {
        return std::nullopt;
    }
    constexpr std::string_view expected =
        R"(an IP address and a port from 1 to 65535, such as "127.0.0.1:9464" or "[::1]:9464")";
    const auto endpoint = listen->address<ip_endpoint>(expected);
    if (endpoint.port == 0) {
        listen->must_be(expected);
    }
    return endpoint;
}

ip_prefix read_allowed(const setting& written) {
    constexpr std::string_view expected = R"(an address or a prefix, such as "192.0.2.5" or "192.0.2.0/28")";
    if (written.text(expected).find('/') != std::string::npos) {
        return written.address<ip_prefix>(expected);
    }
    const auto address = written.address<ip_address>(expected);
    return {address, static_cast<unsigned>(address.bytes().size() * 8)};
}

ng_config read_ng(const setting& table) {
    ng_config ng{.listen = read_listen(table)};
    if (const auto* socket = table.find("socket")) {
        constexpr std::string_view expected = "the path of a unix socket, of at most 107 bytes";
        ng.socket = socket->text(expected);
        if (ng.socket.size() >= sizeof(sockaddr_un::sun_path)) {
            socket->must_be(expected);
        }
    }
    if (const auto* allow = table.find("allow")) {
        std::ranges::transform(allow->elements(), std::back_inserter(ng.allowed), read_allowed);
    }
    if (ng.listen && !ng.listen->address.is_loopback() && ng.allowed.empty()) {
        table.require("listen").reject(
            "ng has no authentication, so off loopback it needs ng.allow to list the SIP servers");
    }
    return ng;
}

}  // namespace

config load_config(const std::string& path) {
    return parse_config(read_config_bytes(path), path);
}

config parse_config(std::string_view bytes, const std::string& file_name) {
    const auto file = parse_toml(decode_config_text(bytes, file_name), file_name);
    check_keys(file);

    const setting absent;
    const auto table = [&](std::string_view name) -> const setting& {
        const auto* written = file.find(name);
        return written != nullptr ? *written : absent;
    };
    config result{.path = file_name};
    read_top_level(file, result);
    result.dataplane = read_dataplane(table("dataplane"));
    result.interfaces = read_interfaces(table("interface"));
    result.media = read_media(table("media"));
    result.msrp = read_msrp(table("msrp"), table("media"), result.media);
    result.limits = read_limits(table("limits"));
    result.timeouts = read_timeouts(table("timeouts"));
    if (const auto* retention = table("store").find("retention")) {
        result.retention_ms = read_nonzero_time_ms(*retention);
    }
    result.redis = read_redis(table("store"));
    if (const auto* standby = table("store").find("standby")) {
        result.starts_as_standby = standby->boolean();
    }
    result.metrics_listen = read_listen(table("metrics"));
    result.ng = read_ng(table("ng"));
    result.priority = read_priority(table("priority"), result);
    if (result.interfaces.empty()) {
        fail(error_kind::invalid_input,
             "{}:1: there is no interface; add an [[interface]] table with name, device and addresses",
             printable(file_name));
    }
    return result;
}

}  // namespace mcrelay
