#include "common/config_keys.hpp"

#include <algorithm>
#include <numeric>
#include <utility>

#include "common/error.hpp"

namespace mcrelay {
namespace {

struct known_table {
    std::string_view name;
    std::vector<std::string_view> keys;
};

std::vector<std::string_view> with_limits(std::string_view other_key) {
    return {"max_bytes", "max_bytes_from_caller", "max_bytes_from_callee", "max_time", "max_message_bytes",
            "max_rate",  "max_rate_from_caller",  "max_rate_from_callee",  other_key};
}

const std::vector<known_table>& known_tables() {
    static const std::vector<known_table> tables{
        {"",
         {"run_dir", "state_dir", "log_level", "log_format", "dataplane", "interface", "media", "msrp",
          "limits", "timeouts", "priority", "store", "metrics", "ng"}},
        {"dataplane",
         {"cores", "huge_pages", "max_sessions", "idle_backoff", "host_packets_per_second", "eal_arguments"}},
        {"interface",
         {"name", "device", "addresses", "mac", "gateway", "routes", "advertised_addresses", "vlan", "mtu",
          "hide_topology"}},
        {"media", {"port_range", "port_policy", "latching"}},
        {"msrp",
         {"port", "addresses", "allow_local_peers", "certificate", "private_key", "ca",
          "require_client_certificate", "bind_timeout", "timeout", "member_backlog", "max_connections",
          "packets_per_second"}},
        {"limits", with_limits("warn_percent")},
        {"timeouts", {"offer", "idle", "blocked", "reuse"}},
        {"store", {"retention", "redis", "redis_prefix", "redis_password_file", "standby"}},
        {"metrics", {"listen"}},
        {"ng", {"listen", "socket", "allow"}},
        {"priority",
         {"trust", "emergency_values", "imminent_peril_values", "emergency_reserve", "preempt", "normal",
          "imminent_peril", "emergency"}},
        {"priority.normal", with_limits("dscp")},
        {"priority.imminent_peril", with_limits("dscp")},
        {"priority.emergency", with_limits("dscp")},
    };
    return tables;
}

const known_table* find_table(std::string_view name) {
    const auto found = std::ranges::find(known_tables(), name, &known_table::name);
    return found == known_tables().end() ? nullptr : &*found;
}

std::string heading_of(std::string_view table) {
    return table == "interface" ? "[[interface]]" : fmt::format("[{}]", table);
}

std::string where_is(const known_table& table) {
    return table.name.empty() ? "at the top of the file, before any table" : "in " + heading_of(table.name);
}

std::size_t edit_distance(std::string_view from, std::string_view to) {
    std::vector<std::size_t> row(to.size() + 1);
    std::iota(row.begin(), row.end(), 0);
    for (const char& letter : from) {
        auto diagonal = row[0]++;
        for (std::size_t i = 0; i < to.size(); ++i) {
            const auto replaced = diagonal + (equals_ignoring_case({&letter, 1}, to.substr(i, 1)) ? 0 : 1);
            diagonal = std::exchange(row[i + 1], std::min({replaced, row[i] + 1, row[i + 1] + 1}));
        }
    }
    return row.back();
}

std::string_view nearest_key(std::string_view unknown, const known_table& table) {
    return std::ranges::min(table.keys, {},
                            [&](std::string_view key) { return edit_distance(unknown, key); });
}

// Another table wins only with a key that is a slip of the finger away.
const known_table& nearest_table(std::string_view unknown, const known_table& own) {
    const auto distance_to = [&](const known_table& table) {
        return edit_distance(unknown, nearest_key(unknown, table));
    };
    const auto& nearest = *std::ranges::min_element(known_tables(), {}, distance_to);
    return distance_to(nearest) < distance_to(own) && distance_to(nearest) <= unknown.size() / 4 ? nearest
                                                                                                 : own;
}

[[noreturn]] void reject_unknown(const setting& unknown, const known_table& own) {
    const auto elements = unknown.elements();
    const bool is_table = !elements.empty() && elements.front().form == setting::shape::table;
    const auto& home = nearest_table(unknown.key, own);
    const auto key = nearest_key(unknown.key, home);
    auto suggestion = find_table(key) != nullptr ? heading_of(key) : std::string(key);
    if (&home != &own && find_table(key) == nullptr) {
        suggestion += ", which belongs " + where_is(home);
    }
    fail(error_kind::invalid_input, "{}: unknown {} {}{}; the nearest valid one is {}", unknown.place,
         is_table ? "table" : "key", quote(unknown.key), own.name.empty() ? "" : " " + where_is(own),
         suggestion);
}

void check_key(const setting& child, const known_table& table) {
    if (std::ranges::find(table.keys, child.key) == table.keys.end()) {
        reject_unknown(child, table);
    }
}

void check_table(const setting& written, const known_table& table) {
    const auto expected = fmt::format("written as {}", heading_of(table.name));
    if ((written.form == setting::shape::list) != (table.name == "interface")) {
        written.must_be(expected);
    }
    for (const auto& element : written.elements()) {
        if (element.form != setting::shape::table) {
            element.must_be(expected);
        }
        for (const auto& child : element.children) {
            check_key(child, table);
            if (const auto* inner = find_table(child.path)) {
                check_table(child, *inner);
            }
        }
    }
}

}  // namespace

void check_keys(const setting& file) {
    for (const auto& child : file.children) {
        check_key(child, *find_table(""));
        if (const auto* table = find_table(child.key)) {
            check_table(child, *table);
        }
    }
}

}  // namespace mcrelay
