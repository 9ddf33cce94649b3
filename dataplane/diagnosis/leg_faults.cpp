#include "dataplane/diagnosis/leg_faults.hpp"

#include <map>

namespace mcrelay::dataplane {
namespace {

using link::Fault;

// A packet that matched no rule is taken for the leg's if it differs from them in one respect only.
std::optional<Fault::Kind> blame(const drop_sample& sample, const live_leg& leg) {
    const auto& own = leg.published->key;
    const auto& seen = sample.key;
    if (seen.local != own.local || seen.via != own.via) {
        return std::nullopt;
    }
    const bool is_keyless = sample.reason == drop_reason::missing_gre_key;
    const bool same_selector = !is_keyless && seen.carrier == own.carrier && seen.selector == own.selector;
    const bool is_stray = is_keyless || sample.reason == drop_reason::no_session;
    if (same_selector && (seen.remote == own.remote || own.remote.is_unspecified())) {
        return sample.reason == drop_reason::wrong_source_port ? Fault::WRONG_SOURCE : Fault::DROPPED;
    }
    if (is_stray && same_selector) {
        return Fault::WRONG_SOURCE;
    }
    if (!is_stray || seen.remote != leg.remote() ||
        (seen.carrier == transport::tcp) != (own.carrier == transport::tcp)) {
        return std::nullopt;
    }
    if (seen.carrier != own.carrier) {
        return Fault::WRONG_FORMAT;
    }
    return own.carrier == transport::keyed_gre ? Fault::WRONG_KEY : Fault::WRONG_PORT;
}

Fault& add_fault(Fault::Kind kind, const live_flow& flow, side party, link::Reply& reply) {
    auto& fault = *reply.add_faults();
    fault.set_kind(kind);
    fault.set_flow(flow.id);
    fault.set_party(party);
    return fault;
}

}  // namespace

void leg_faults::collect_samples() {
    std::array<drop_sample, 256> room;
    for (const auto& sample : shared_.control.drop_samples.pop(room)) {
        samples_[sample.hash() % samples_.size()] = sample;
    }
}

void leg_faults::describe(const live_session& session, instant now, link::Reply& reply) const {
    const auto since = std::max(session.metered->watch.started, now - longest_memory);
    for (const auto& flow : session.flows) {
        for (const side party : both_sides) {
            describe_packets(flow, party, since, now, reply);
            describe_path(flow, party, reply);
        }
    }
}

void leg_faults::describe_packets(const live_flow& flow, side party, instant since, instant now,
                                  link::Reply& reply) const {
    std::map<std::pair<Fault::Kind, drop_reason>, const drop_sample*> latest;
    for (const auto& sample : samples_) {
        if (const auto kind = sample.time > since ? blame(sample, flow.legs[party]) : std::nullopt) {
            auto& kept = latest[{*kind, sample.reason}];
            kept = kept == nullptr || sample.time > kept->time ? &sample : kept;
        }
    }
    for (const auto& [cause, sample] : latest) {
        auto& fault = add_fault(cause.first, flow, party, reply);
        fault.set_drop_reason(std::string(drop_reason_names[static_cast<std::size_t>(sample->reason)]));
        fault.set_address(sample->key.remote.to_bytes());
        fault.set_interface(sample->interface);
        fault.set_carrier(static_cast<std::uint32_t>(sample->key.carrier));
        fault.set_source_port(sample->source_port);
        if (sample->reason != drop_reason::missing_gre_key) {
            fault.set_selector(sample->key.selector);
        }
        const auto age = duration_cast<milliseconds>(now - std::min(now, sample->time));
        fault.set_age_ms(static_cast<std::uint64_t>(age.count()));
    }
}

void leg_faults::describe_path(const live_flow& flow, side party, link::Reply& reply) const {
    const auto& leg = flow.legs[party];
    if (leg.stays_inside) {
        return;
    }
    if (!leg.hop) {
        add_fault(Fault::NO_ROUTE, flow, party, reply);
        return;
    }
    const auto way = leg.hop->destination.load();
    const bool has_link =
        shared_.interfaces.ports[shared_.interfaces.layout.interfaces[way.interface].port].is_link_up();
    // The kernel also forgets a neighbour that was merely idle.
    const bool is_silent = !way.is_usable() && way.state != neighbour_state::absent;
    if (!has_link || is_silent) {
        auto& fault = add_fault(has_link ? Fault::NO_NEXT_HOP : Fault::LINK_DOWN, flow, party, reply);
        fault.set_address(leg.hop->address.to_bytes());
        fault.set_interface(way.interface);
    }
}

}  // namespace mcrelay::dataplane
