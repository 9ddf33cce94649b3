#include "control/session/priority.hpp"

#include <algorithm>
#include <array>

#include "common/text.hpp"
#include "control/session/session_view.hpp"

namespace mcrelay::control {
namespace {

template <typename Limits>
auto fields_of(Limits& limits) {
    return std::array{&limits.bytes,
                      &limits.bytes_from[caller],
                      &limits.bytes_from[callee],
                      &limits.time_ms,
                      &limits.message_bytes,
                      &limits.rate,
                      &limits.rate_from[caller],
                      &limits.rate_from[callee]};
}

// The highest class that any of the header's values is provisioned for (RFC 4412 section 3.1).
priority_class class_of(std::string_view values, const priority_config& settings) {
    auto highest = priority_class::normal;
    while (!values.empty()) {
        const auto value = values.substr(0, values.find(','));
        values.remove_prefix(std::min(value.size() + 1, values.size()));
        for (const auto level : {priority_class::imminent_peril, priority_class::emergency}) {
            const bool is_listed = std::ranges::any_of(
                settings.classes[level].resource_values,
                [&](const auto& listed) { return equals_ignoring_case(listed, trimmed(value)); });
            highest = is_listed ? std::max(highest, level) : highest;
        }
    }
    return highest;
}

// An indicator that is false cancels only its own class, and an emergency outranks a peril.
priority_class with_indicators(priority_class level, const body::session_info& info) {
    const auto cancel = [&](const std::optional<bool>& indicator, priority_class own) {
        level = indicator == false && level == own ? priority_class::normal : level;
    };
    cancel(info.is_emergency, priority_class::emergency);
    cancel(info.is_imminent_peril, priority_class::imminent_peril);
    if (info.is_emergency == true) {
        return priority_class::emergency;
    }
    return info.is_imminent_peril == true ? std::max(level, priority_class::imminent_peril) : level;
}

}  // namespace

void set_priority(session& current, priority_class level, const config& settings) {
    current.priority = level;
    if (current.hosted && current.hosted->kind == hosting_kind::pre_established) {
        return;
    }
    const auto own = fields_of(current.limits);
    const auto defaults = fields_of(settings.limits_for(level));
    for (std::size_t field = 0; field < own.size(); ++field) {
        // A splice cannot hold to a message limit, and that must not keep an emergency out.
        const bool is_out_of_reach = own[field] == &current.limits.message_bytes && has_splice(current);
        if ((current.stated_limits >> field & 1U) == 0 && !is_out_of_reach) {
            *own[field] = *defaults[field];
        }
    }
}

void set_limits(session& current, const limit_changes& changes) {
    change_limits(current.limits, changes);
    const auto stated = fields_of(changes);
    for (std::size_t field = 0; field < stated.size(); ++field) {
        current.stated_limits |= stated[field]->has_value() ? 1U << field : 0;
    }
}

void take_terms(draft& change, const negotiation_request& request, const body::description* offered) {
    const auto& settings = change.settings.priority;
    auto level = change.next.priority;
    if (offered != nullptr && settings.trusts_resource_priority) {
        const auto& values =
            request.resource_priority.empty() ? offered->resource_priority : request.resource_priority;
        level = values.empty() ? level : class_of(values, settings);
    }
    if (offered != nullptr && settings.trusts_mcdata_info && offered->info) {
        level = with_indicators(level, *offered->info);
    }
    // One party does not cancel what holds for all the members.
    if (change.next.hosted && change.next.hosted->kind == hosting_kind::group) {
        level = std::max(level, change.next.priority);
    }
    if (level = request.priority.value_or(level); level != change.next.priority) {
        set_priority(change.next, level, change.settings);
    }
    set_limits(change.next, request.limits);
}

}  // namespace mcrelay::control
