#include "dataplane/sessions/rule_publisher.hpp"

#include <algorithm>

#include "common/error.hpp"
#include "dataplane/sessions/compile_rule.hpp"
#include "dataplane/sessions/reset_splice.hpp"

namespace mcrelay::dataplane {

std::size_t rule_publisher::keys_for(std::size_t sessions) {
    return sessions * 2 + sessions / 8 + 4096;
}

void rule_publisher::check(const metered_session* owner, const std::vector<live_flow>& flows) const {
    std::vector<flow_key> keys;
    std::size_t new_keys = 0;
    for (const auto& flow : flows) {
        for (const side party : both_sides) {
            const auto& leg = flow.legs[party];
            const auto key = keys.emplace_back(current_key(leg, party, shared_.interfaces.layout));
            const rule* holder = shared_.rules.find(key);
            if ((holder != nullptr && holder->session.get() != owner) || std::ranges::count(keys, key) > 1) {
                fail(error_kind::in_use, "{} {} is already in use between {} and {}",
                     key.carrier == transport::keyed_gre ? "GRE key" : "port", key.selector,
                     leg.remote().to_string(), leg.wanted.local.to_string());
            }
            new_keys += holder == nullptr ? 1 : 0;
        }
    }
    if (new_keys > shared_.rules.room()) {
        fail(error_kind::no_capacity, "the dataplane's rule table is full; raise dataplane.max_sessions");
    }
}

void rule_publisher::publish(live_session& session, std::vector<live_flow> flows) {
    for (auto& flow : flows) {
        if (flow.legs[caller].wanted.carrier == transport::tcp) {
            flow.splice = &ledger_.splices.find_or_add(session.metered->id, flow.id);
            flow.splice->configure(flow.connecting, largest_segment(flow));
            flow.splice->note_exchange(flow.exchange);
        }
        for (const side from : both_sides) {
            auto& leg = flow.legs[from];
            leg.published = &memory_.create<rule>();
            *leg.published = compile_rule(session, flow, from, shared_.interfaces.layout);
            shared_.rules.put(*leg.published);
        }
    }
    session.flows.swap(flows);
    keep_latches(session);
    if (!flows.empty()) {
        retire(session.metered->id, std::move(flows), session.flows);
    }
}

void rule_publisher::probe(const live_session& session, const flow_key& key) const {
    for (const auto& flow : session.flows) {
        for (const side party : both_sides) {
            if (flow.splice != nullptr && flow.legs[party].published->key == key) {
                probe_splice(flow, party, shared_);
            }
        }
    }
}

void rule_publisher::keep_latches(const live_session& session) {
    const session_id id = session.metered->id;
    std::vector<part_number> latched;
    for (const auto& flow : session.flows) {
        for (const side party : both_sides) {
            const auto& leg = flow.legs[party];
            // Without room the latch still holds, and after a restart it closes anew.
            if (leg.latched && leg.wanted.latch &&
                ledger_.latches.has_room_for(id, latch_number(flow.id, party))) {
                const auto epoch = leg.wanted.latch->epoch;
                ledger_.latches.find_or_add(id, latched.emplace_back(latch_number(flow.id, party))) = {
                    *leg.latched, leg.wanted.remote, leg.latch_open ? epoch - 1 : epoch};
            }
        }
    }
    ledger_.latches.keep_only(id,
                              [&](part_number number) { return std::ranges::count(latched, number) > 0; });
}

void rule_publisher::retire(session_id id, std::vector<live_flow> old_flows,
                            const std::vector<live_flow>& new_flows) {
    std::vector<kept_parts<splice_connection>::record*> old_splices;
    for (auto& flow : old_flows) {
        for (const auto& leg : flow.legs) {
            if (shared_.rules.find(leg.published->key) == leg.published) {
                shared_.rules.erase(leg.published->key);
            }
        }
        if (std::ranges::count(new_flows, flow.splice, &live_flow::splice) > 0) {
            flow.splice = nullptr;
        } else if (flow.splice != nullptr) {
            old_splices.push_back(&ledger_.splices.retire(id, flow.id));
        }
    }
    shared_.grace.afterwards([this, flows = std::move(old_flows), splices = std::move(old_splices)] {
        for (const auto& flow : flows) {
            if (flow.splice != nullptr) {
                reset_splice(flow, shared_);
            }
            for (const auto& leg : flow.legs) {
                memory_.destroy(*leg.published);
            }
        }
        for (auto* splice : splices) {
            ledger_.splices.release(*splice);
        }
    });
}

}  // namespace mcrelay::dataplane
