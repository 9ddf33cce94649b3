#include "common/config_changes.hpp"

#include <gmock/gmock.h>

namespace mcrelay {
namespace {

using testing::ElementsAre;
using testing::IsEmpty;

// Lines that start with a dot go into the interface's table.
config settings_with(const std::string& lines) {
    const bool is_interface = lines.starts_with('.');
    return parse_config((is_interface ? "" : lines) +
                            "\n[[interface]]\nname = 'a'\ndevice = 'eth0'\naddresses = ['192.0.2.1/24']\n" +
                            (is_interface ? lines.substr(1) : ""),
                        "f");
}

// "live", "restart" or "-", if the key and no other is named so.
std::string effect_on(daemon_role role, const std::string& key, const std::string& line) {
    auto running = settings_with("");
    const auto wanted = settings_with(line);
    const auto changes = take_changes(running, wanted, role);
    const auto again = take_changes(running, wanted, role);
    EXPECT_THAT(again.applied, IsEmpty()) << key;
    EXPECT_EQ(again.need_restart, changes.need_restart) << key;
    if (changes.applied.empty() && changes.need_restart.empty()) {
        return "-";
    }
    EXPECT_THAT(changes.applied.empty() ? changes.need_restart : changes.applied, ElementsAre(key));
    return changes.need_restart.empty() ? "live" : "restart";
}

TEST(config_changes, each_key_is_named_for_the_daemons_that_read_it) {
    const std::vector<std::array<std::string, 3>> cases{
        {"run_dir", "'/x'", "restart restart"},
        {"log_level", "'debug'", "live live"},
        {"log_format", "'json'", "live live"},
        {"dataplane.cores", "[1]", "- restart"},
        {"dataplane.max_sessions", "5", "restart restart"},
        {"interface.mtu", "1400", "- restart"},
        {"interface.advertised_addresses", "['198.51.100.1']", "restart -"},
        {"interface.hide_topology", "true", "live -"},
        {"media.port_range", "[10000, 10001]", "restart restart"},
        {"media.port_policy", "'zero'", "live -"},
        {"media.latching", "'any-source'", "live -"},
        {"msrp.port", "2856", "restart restart"},
        {"msrp.timeout", "5", "- restart"},
        {"limits.max_rate_from_callee", "5", "live -"},
        {"limits.warn_percent", "5", "- restart"},
        {"timeouts.offer", "5", "live -"},
        {"timeouts.idle", "5", "live -"},
        {"timeouts.blocked", "5", "live -"},
        {"timeouts.reuse", "5", "live -"},
        {"priority.trust", "['mcdata-info']", "live -"},
        {"priority.imminent_peril_values", "['mcpttp.14']", "live -"},
        {"priority.emergency_reserve", "5", "live -"},
        {"priority.preempt", "true", "live -"},
        {"priority.imminent_peril.max_time", "5", "live -"},
        {"priority.emergency.dscp", "5", "- restart"},
        {"store.retention", "5", "live -"},
        {"metrics.listen", "'127.0.0.1:1'", "restart -"},
        {"ng.socket", "'/x'", "restart -"},
        {"ng.allow", "['192.0.2.5']", "live -"},
    };
    for (const auto& [key, value, expected] : cases) {
        const auto line = (key.starts_with("interface.") ? key.substr(key.find('.')) : key) + " = " + value;
        EXPECT_EQ(
            effect_on(daemon_role::control, key, line) + " " + effect_on(daemon_role::dataplane, key, line),
            expected)
            << key;
    }
}

TEST(config_changes, a_class_follows_the_defaults_without_being_named) {
    auto running = settings_with("priority.emergency.max_time = 9");
    const auto wanted = settings_with("priority.emergency.max_time = 9\nlimits.max_bytes = 7");
    EXPECT_THAT(take_changes(running, wanted, daemon_role::control).applied, ElementsAre("limits.max_bytes"));
    EXPECT_EQ(running.limits_for(emergency).bytes, 7);
}

TEST(config_changes, a_reserve_beyond_the_running_capacity_waits_for_the_restart) {
    auto running = settings_with("dataplane.max_sessions = 10");
    const auto changes =
        take_changes(running, settings_with("priority.emergency_reserve = 11"), daemon_role::control);
    EXPECT_THAT(changes.need_restart, ElementsAre("dataplane.max_sessions", "priority.emergency_reserve"));
    EXPECT_EQ(running.priority.emergency_reserve, 0);
}

}  // namespace
}  // namespace mcrelay
