#include "common/config_priority.hpp"

#include <fmt/core.h>

namespace mcrelay {
namespace {

constexpr auto class_tables = std::to_array<std::string_view>({"normal", "imminent_peril", "emergency"});
constexpr auto sources = std::to_array<std::string_view>({"resource-priority", "mcdata-info"});

std::vector<std::string> read_values(const setting& written) {
    constexpr std::string_view expected = R"(a list of Resource-Priority values, such as ["mcpttp.15"])";
    std::vector<std::string> values;
    for (const auto& element : written.elements()) {
        const auto& value = values.emplace_back(trimmed(element.text(expected)));
        if (value.find('.') == std::string::npos || value.find_first_of(", \t") != std::string::npos) {
            element.must_be(expected);
        }
    }
    return values;
}

void read_trust(const setting& table, priority_config& priority) {
    for (const auto level : {priority_class::imminent_peril, priority_class::emergency}) {
        if (const auto* values = table.find(fmt::format("{}_values", class_tables[level]))) {
            priority.classes[level].resource_values = read_values(*values);
        }
    }
    const auto* trust = table.find("trust");
    if (trust == nullptr) {
        return;
    }
    for (const auto& source : trust->elements()) {
        (source.choice(sources) == 0 ? priority.trusts_resource_priority : priority.trusts_mcdata_info) =
            true;
    }
    if (priority.trusts_resource_priority && table.find("emergency_values") == nullptr &&
        table.find("imminent_peril_values") == nullptr) {
        trust->reject(
            "which Resource-Priority is an emergency differs by network; add priority.emergency_values");
    }
}

}  // namespace

session_limits read_limit_keys(const setting& table, session_limits base) {
    const auto read = [&](std::string_view key, std::uint64_t (*parse)(std::string_view),
                          std::uint64_t& limit) {
        if (const auto* written = table.find(key)) {
            limit = written->quantity(parse);
        }
    };
    read("max_bytes", parse_bytes, base.bytes);
    read("max_bytes_from_caller", parse_bytes, base.bytes_from[caller]);
    read("max_bytes_from_callee", parse_bytes, base.bytes_from[callee]);
    read("max_time", parse_time_ms, base.time_ms);
    read("max_message_bytes", parse_bytes, base.message_bytes);
    read("max_rate", parse_bit_rate, base.rate);
    read("max_rate_from_caller", parse_bit_rate, base.rate_from[caller]);
    read("max_rate_from_callee", parse_bit_rate, base.rate_from[callee]);
    return base;
}

priority_config read_priority(const setting& table, const config& rest) {
    priority_config priority;
    for (std::size_t level = 0; level < class_tables.size(); ++level) {
        const auto* own = table.find(class_tables[level]);
        if (own == nullptr) {
            continue;
        }
        priority.classes[level].limits = read_limit_keys(*own, rest.limits.defaults);
        if (const auto* dscp = own->find("dscp")) {
            priority.classes[level].dscp = dscp->integer<std::uint8_t>(0, 63);
        }
    }
    read_trust(table, priority);
    if (const auto* reserve = table.find("emergency_reserve")) {
        priority.emergency_reserve = reserve->integer<std::uint32_t>(0, rest.dataplane.max_sessions);
    }
    if (const auto* preempt = table.find("preempt")) {
        priority.preempts = preempt->boolean();
    }
    return priority;
}

}  // namespace mcrelay
