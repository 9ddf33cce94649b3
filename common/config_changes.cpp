#include "common/config_changes.hpp"

#include <algorithm>
#include <filesystem>

#include "common/error.hpp"
#include "common/log.hpp"
#include "common/text.hpp"

namespace mcrelay {
namespace {

enum class effect { none, live, restart };

// What a change means to mcrelayd, and to the dataplane.
using effects = std::array<effect, 2>;
constexpr effects live_in_both{effect::live, effect::live};
constexpr effects live_in_control{effect::live, effect::none};
constexpr effects live_in_dataplane{effect::none, effect::live};
constexpr effects restarts_control{effect::restart, effect::none};
constexpr effects restarts_dataplane{effect::none, effect::restart};
constexpr effects restarts_both{effect::restart, effect::restart};

class comparison {
public:
    comparison(config& running, const config& wanted, daemon_role role)
        : running_(running), covered_(running), wanted_(wanted), role_(static_cast<std::size_t>(role)) {}

    config_changes run() && {
        top_level();
        dataplane();
        interfaces();
        media();
        msrp();
        limits();
        priority();
        timeouts();
        return std::move(changes_);
    }

private:
    // True if the change is to be made now.
    bool note(const std::string& name, effects kind) {
        auto& names = kind[role_] == effect::live ? changes_.applied : changes_.need_restart;
        if (kind[role_] != effect::none && std::ranges::count(names, name) == 0) {
            names.push_back(name);
        }
        return kind[role_] == effect::live;
    }

    template <typename Pick>
    void value(const std::string& name, effects kind, Pick pick) {
        if (pick(covered_) != pick(wanted_)) {
            pick(covered_) = pick(wanted_);
            if (note(name, kind)) {
                pick(running_) = pick(wanted_);
            }
        }
    }

    template <typename... Members>
    void key(const std::string& name, effects kind, Members... path) {
        value(name, kind, [=](auto& settings) -> auto& { return (settings.*....*path); });
    }

    // After a table's keys. A key that is missing from this file is then reported, and never lost in silence.
    template <typename Table>
    void rest_of(const std::string& name, Table config::* table) {
        key(name, restarts_both, table);
    }

    void top_level() {
        key("run_dir", restarts_both, &config::run_dir);
        key("state_dir", restarts_both, &config::state_dir);
        key("log_level", live_in_both, &config::log_level);
        key("log_format", live_in_both, &config::logs_json);
        key("store.retention", live_in_control, &config::retention_ms);
        key("store.redis", restarts_control, &config::redis);
        key("store.standby", restarts_control, &config::starts_as_standby);
        key("metrics.listen", restarts_control, &config::metrics_listen);
        key("ng.listen", restarts_control, &config::ng, &ng_config::listen);
        key("ng.socket", restarts_control, &config::ng, &ng_config::socket);
        key("ng.allow", live_in_control, &config::ng, &ng_config::allowed);
        rest_of("ng", &config::ng);
    }

    void dataplane() {
        constexpr auto table = &config::dataplane;
        key("dataplane.cores", restarts_dataplane, table, &dataplane_config::cores);
        key("dataplane.huge_pages", restarts_dataplane, table, &dataplane_config::huge_pages);
        key("dataplane.max_sessions", restarts_both, table, &dataplane_config::max_sessions);
        key("dataplane.idle_backoff", restarts_dataplane, table, &dataplane_config::idle_backoff);
        key("dataplane.host_packets_per_second", restarts_dataplane, table,
            &dataplane_config::host_packets_per_second);
        key("dataplane.eal_arguments", restarts_dataplane, table, &dataplane_config::eal_arguments);
        rest_of("dataplane", table);
    }

    void interfaces() {
        if (!std::ranges::equal(running_.interfaces, wanted_.interfaces, {}, &interface_config::name,
                                &interface_config::name)) {
            note("interface", restarts_both);
            return;
        }
        for (std::size_t i = 0; i < wanted_.interfaces.size(); ++i) {
            const auto own = [&](const std::string& name, effects kind, auto member) {
                value("interface." + name, kind,
                      [=](auto& settings) -> auto& { return settings.interfaces[i].*member; });
            };
            // The file's routers lie in the file's subnets, which may not be in force.
            const bool has_subnets = running_.interfaces[i].addresses == wanted_.interfaces[i].addresses;
            own("routes", has_subnets ? live_in_dataplane : restarts_dataplane, &interface_config::routes);
            own("device", restarts_both, &interface_config::device);
            own("addresses", restarts_both, &interface_config::addresses);
            own("mac", restarts_dataplane, &interface_config::mac);
            own("gateway", restarts_dataplane, &interface_config::gateways);
            own("advertised_addresses", restarts_control, &interface_config::advertised_addresses);
            own("vlan", restarts_dataplane, &interface_config::vlan);
            own("mtu", restarts_dataplane, &interface_config::mtu);
            own("hide_topology", live_in_control, &interface_config::hide_topology);
            // It has only moved to another line.
            covered_.interfaces[i].origin = wanted_.interfaces[i].origin;
        }
        rest_of("interface", &config::interfaces);
    }

    void media() {
        constexpr auto table = &config::media;
        key("media.port_range", restarts_both, table, &media_config::first_port);
        key("media.port_range", restarts_both, table, &media_config::last_port);
        key("media.port_policy", live_in_control, table, &media_config::ports);
        key("media.latching", live_in_control, table, &media_config::latch);
        rest_of("media", table);
    }

    void msrp() {
        constexpr auto table = &config::msrp;
        key("msrp.port", restarts_both, table, &msrp_config::port);
        key("msrp.addresses", restarts_both, table, &msrp_config::addresses);
        key("msrp.allow_local_peers", restarts_both, table, &msrp_config::allow_local_peers);
        key("msrp.certificate", restarts_dataplane, table, &msrp_config::certificate);
        key("msrp.private_key", restarts_dataplane, table, &msrp_config::private_key);
        key("msrp.ca", restarts_both, table, &msrp_config::ca);
        key("msrp.require_client_certificate", restarts_both, table,
            &msrp_config::require_client_certificate);
        key("msrp.bind_timeout", restarts_dataplane, table, &msrp_config::bind_timeout);
        key("msrp.timeout", restarts_dataplane, table, &msrp_config::timeout);
        key("msrp.member_backlog", restarts_dataplane, table, &msrp_config::member_backlog);
        key("msrp.max_connections", restarts_dataplane, table, &msrp_config::max_connections);
        key("msrp.packets_per_second", restarts_dataplane, table, &msrp_config::packets_per_second);
        rest_of("msrp", table);
    }

    static std::vector<std::pair<std::string, std::uint64_t>> keys_of(const session_limits& limits) {
        return {{"max_bytes", limits.bytes},
                {"max_bytes_from_caller", limits.bytes_from[caller]},
                {"max_bytes_from_callee", limits.bytes_from[callee]},
                {"max_time", limits.time_ms},
                {"max_message_bytes", limits.message_bytes},
                {"max_rate", limits.rate},
                {"max_rate_from_caller", limits.rate_from[caller]},
                {"max_rate_from_callee", limits.rate_from[callee]}};
    }

    static std::string table_of(std::size_t level) {
        auto name = fmt::format("priority.{}.", priority_names[level]);
        std::ranges::replace(name, '-', '_');
        return name;
    }

    // A class inherits the defaults, so its key is named only where it differs from them.
    void limits() {
        const auto old_defaults = keys_of(running_.limits.defaults);
        const auto new_defaults = keys_of(wanted_.limits.defaults);
        for (std::size_t i = 0; i < new_defaults.size(); ++i) {
            if (old_defaults[i] != new_defaults[i]) {
                note("limits." + new_defaults[i].first, live_in_control);
            }
            for (const auto level : {normal, imminent_peril, emergency}) {
                const auto before = keys_of(running_.limits_for(level))[i];
                const auto now = keys_of(wanted_.limits_for(level))[i];
                if (before != now && (before != old_defaults[i] || now != new_defaults[i])) {
                    note(table_of(level) + now.first, live_in_control);
                }
            }
        }
        for (config* settings : {&running_, &covered_}) {
            settings->limits.defaults = wanted_.limits.defaults;
            for (const auto level : {normal, imminent_peril, emergency}) {
                settings->priority.classes[level].limits = wanted_.priority.classes[level].limits;
            }
        }
        key("limits.warn_percent", restarts_dataplane, &config::limits, &limits_config::warn_percent);
        rest_of("limits", &config::limits);
    }

    void priority() {
        constexpr auto table = &config::priority;
        for (const auto level : {normal, imminent_peril, emergency}) {
            auto name = table_of(level);
            value(name + "dscp", restarts_dataplane,
                  [=](auto& settings) -> auto& { return settings.priority.classes[level].dscp; });
            name.back() = '_';
            value(name + "values", live_in_control,
                  [=](auto& settings) -> auto& { return settings.priority.classes[level].resource_values; });
        }
        key("priority.trust", live_in_control, table, &priority_config::trusts_resource_priority);
        key("priority.trust", live_in_control, table, &priority_config::trusts_mcdata_info);
        key("priority.preempt", live_in_control, table, &priority_config::preempts);
        // The file's reserve is a share of the file's capacity, which may not be in force.
        const bool fits = wanted_.priority.emergency_reserve <= running_.dataplane.max_sessions;
        key("priority.emergency_reserve", fits ? live_in_control : restarts_control, table,
            &priority_config::emergency_reserve);
        rest_of("priority", table);
    }

    void timeouts() {
        constexpr auto table = &config::timeouts;
        key("timeouts.offer", live_in_control, table, &timeouts_config::offer_ms);
        key("timeouts.idle", live_in_control, table, &timeouts_config::idle_ms);
        key("timeouts.blocked", live_in_control, table, &timeouts_config::blocked_ms);
        key("timeouts.reuse", live_in_control, table, &timeouts_config::reuse_ms);
        rest_of("timeouts", table);
    }

    config& running_;
    // As `running_` was, with every change that has been looked at.
    config covered_;
    const config& wanted_;
    std::size_t role_;
    config_changes changes_;
};

}  // namespace

config_changes take_changes(config& running, const config& wanted, daemon_role role) {
    return comparison(running, wanted, role).run();
}

config read_again(const config& running) {
    std::error_code failure;
    if (const auto file = std::filesystem::status(running.path, failure);
        !failure && !is_regular_file(file)) {
        fail(error_kind::invalid_input, "{} is not a regular file, so it cannot be read again",
             printable(running.path));
    }
    return load_config(running.path);
}

void log_changes(const config_changes& changes) {
    log::info("reloaded the configuration");
    for (const auto& name : changes.applied) {
        log::info("applied {}", name);
    }
    for (const auto& name : changes.need_restart) {
        log::warning("{} has changed, and needs a restart", name);
    }
}

}  // namespace mcrelay
