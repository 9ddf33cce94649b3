#include "control/session/session_view.hpp"

#include <algorithm>

namespace mcrelay::control {

session_state state_of(const session& current, limit_set reached) {
    if (!current.is_answered()) {
        return session_state::offered;
    }
    for (const side sender : both_sides) {
        reached |= current.gate_closed[sender] ? bit_of(volume_from(sender)) : 0;
    }
    return stops_both_directions(reached) ? session_state::blocked : session_state::active;
}

session_kind kind_of(const session& current) {
    auto kind = session_kind::none;
    const auto include = [&](bool is_msrp) {
        const auto one = is_msrp ? session_kind::msrp_splice : session_kind::tunnel;
        kind = kind == session_kind::none || kind == one ? one : session_kind::mixed;
    };
    for (const auto& fork : current.dialogs) {
        for (const auto& media : fork.streams) {
            include(media.flow.legs[caller].carrier == transport::tcp);
        }
    }
    if (!current.is_answered() && current.open_offer) {
        for (const auto& line : current.open_offer->lines) {
            include(line.kind == body::media_kind::msrp);
        }
    }
    return kind;
}

session_view summary_of(const session& current, const session_usage& usage) {
    return {
        .id = current.id,
        .names = {current.call_id, current.caller_tag,
                  current.is_answered() ? current.dialogs.back().callee_tag : "", current.pass},
        .created_at = current.created_at,
        .limits = current.limits,
        .usage = usage,
        .gate_closed = current.gate_closed,
        .state = state_of(current, usage.reached),
        .kind = kind_of(current),
        .offer_pending = current.has_pending_offer(),
    };
}

session_view view_of(const session& current, const session_report& report) {
    auto view = summary_of(current, report.usage);
    for (const auto& fork : current.dialogs) {
        for (const auto& media : fork.streams) {
            const auto flow = std::ranges::find(report.flows, media.flow.id, &flow_report::id);
            view.media.push_back(
                {fork.callee_tag, media, flow == report.flows.end() ? per_side<leg_report>{} : flow->legs});
        }
    }
    return view;
}

}  // namespace mcrelay::control
