#include "dataplane/sessions/rule_publisher.hpp"

#include <algorithm>

#include "common/error.hpp"
#include "dataplane/sessions/compile_rule.hpp"
#include "dataplane/sessions/reset_splice.hpp"

namespace mcrelay::dataplane {
namespace {

// A replaced rule lives on for a grace period beside its successor.
constexpr std::size_t rules_in_transit = 16'384;

std::size_t count_key(const std::vector<live_flow>& flows, const flow_key& key) {
    std::size_t count = 0;
    for (const auto& flow : flows) {
        count += static_cast<std::size_t>(std::ranges::count(flow.legs, key, &live_leg::key));
    }
    return count;
}

}  // namespace

std::size_t rule_publisher::keys_for(std::size_t sessions) {
    return sessions * 2 + std::max<std::size_t>(sessions / 16, 65'536);
}

std::size_t rule_publisher::bytes_for(std::size_t sessions) {
    return rule_table::bytes_for(keys_for(sessions)) + (keys_for(sessions) + rules_in_transit) * sizeof(rule);
}

rule_publisher::rule_publisher(const fast_path& shared, next_hop_table& hops, const table_memory& memory,
                               std::size_t sessions)
    : shared_(shared),
      hops_(hops),
      rules_(memory, keys_for(sessions) + rules_in_transit),
      free_keys_(keys_for(sessions)) {}

void rule_publisher::check(const session_meter* owner, std::vector<live_flow>& flows) const {
    for (auto& flow : flows) {
        for (const side party : both_sides) {
            flow.legs[party].key = current_key(flow.legs[party], party, shared_.interfaces.layout);
        }
    }
    std::size_t new_keys = 0;
    for (const auto& flow : flows) {
        for (const auto& leg : flow.legs) {
            const rule* holder = shared_.rules.find(leg.key);
            if ((holder != nullptr && holder->meter != owner) || count_key(flows, leg.key) > 1) {
                fail(error_kind::in_use, "{} {} is already in use between {} and {}",
                     leg.key.carrier == transport::keyed_gre ? "GRE key" : "port", leg.key.selector,
                     leg.remote().to_string(), leg.wanted.local.to_string());
            }
            new_keys += holder == nullptr ? 1 : 0;
        }
    }
    if (new_keys > free_keys_ || flows.size() * 2 > rules_.room()) {
        fail(error_kind::no_capacity, "the dataplane's rule table is full; raise dataplane.max_sessions");
    }
}

void rule_publisher::publish(live_session& session, std::vector<live_flow> flows) {
    for (auto& flow : flows) {
        for (auto& leg : flow.legs) {
            leg.hop = leg.way ? &hops_.acquire(*leg.way) : nullptr;
        }
        if (flow.splice) {
            flow.splice->configure(flow.connecting, largest_segment(flow));
        }
        for (const side from : both_sides) {
            auto& leg = flow.legs[from];
            leg.published = &rules_.create();
            *leg.published = compile_rule(session, flow, from, shared_.interfaces.layout);
            free_keys_ -= count_key(session.flows, leg.key) == 0 ? 1 : 0;
            shared_.rules.put(leg.key, *leg.published);
        }
    }
    session.flows.swap(flows);
    if (!flows.empty()) {
        retire(std::move(flows), session.flows);
    }
}

void rule_publisher::retire(std::vector<live_flow> old_flows, const std::vector<live_flow>& new_flows) {
    std::vector<std::int32_t> slots;
    for (auto& flow : old_flows) {
        for (const auto& leg : flow.legs) {
            if (count_key(new_flows, leg.key) == 0) {
                slots.push_back(shared_.rules.erase(leg.key));
            }
        }
        if (std::ranges::count(new_flows, flow.splice, &live_flow::splice) > 0) {
            flow.splice.reset();
        }
    }
    shared_.grace.afterwards([this, flows = std::move(old_flows), slots = std::move(slots)] {
        for (const auto& flow : flows) {
            if (flow.splice) {
                reset_splice(flow, shared_);
            }
            for (const auto& leg : flow.legs) {
                rules_.destroy(*leg.published);
                if (leg.hop != nullptr) {
                    hops_.release(*leg.hop);
                }
            }
        }
        for (const auto slot : slots) {
            shared_.rules.release(slot);
        }
        free_keys_ += slots.size();
    });
}

}  // namespace mcrelay::dataplane
