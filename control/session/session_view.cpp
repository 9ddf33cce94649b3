#include "control/session/session_view.hpp"

#include <algorithm>

namespace mcrelay::control {
namespace {

// The answered lines, or before any answer the offered ones.
template <typename Visit>
void visit_lines(const session& current, Visit visit) {
    const auto visit_packets = [&](bool is_msrp) {
        visit(is_msrp ? session_kind::msrp_splice : session_kind::tunnel);
    };
    for (const auto& fork : current.dialogs) {
        for (const auto& media : fork.streams) {
            visit_packets(media.flow.legs[caller].carrier == transport::tcp);
        }
        if (!fork.messages.empty()) {
            visit(session_kind::msrp_relay);
        }
    }
    if (!current.is_answered() && current.open_offer) {
        for (const auto& line : current.open_offer->lines) {
            visit_packets(line.kind == body::media_kind::msrp);
        }
        if (!current.open_offer->messages.empty()) {
            visit(session_kind::msrp_relay);
        }
    }
}

}  // namespace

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
    if (current.hosted) {
        constexpr std::array kinds{session_kind::msrp_relay, session_kind::group,
                                   session_kind::pre_established};
        return kinds[static_cast<std::size_t>(current.hosted->kind)];
    }
    auto kind = session_kind::none;
    visit_lines(current, [&](session_kind one) {
        kind = kind == session_kind::none || kind == one ? one : session_kind::mixed;
    });
    return kind;
}

bool has_splice(const session& current) {
    bool found = false;
    visit_lines(current, [&](session_kind one) { found = found || one == session_kind::msrp_splice; });
    return found;
}

session_view summary_of(const session& current, const session_usage& usage) {
    return {
        .id = current.id,
        .names = {current.call_id, current.caller_tag,
                  current.dialogs.empty() ? "" : current.dialogs.back().callee_tag, current.pass},
        .created_at = current.created_at,
        .limits = current.limits,
        .usage = usage,
        .gate_closed = current.gate_closed,
        .state = state_of(current, usage.reached),
        .kind = kind_of(current),
        .priority = current.priority,
        .offer_pending = current.has_pending_offer(),
        .users = current.users ? current.users->names : per_side<std::string>{},
    };
}

session_view usage_record_of(const session& current, const session_usage& usage, end_reason reason) {
    auto usage_record = summary_of(current, usage);
    usage_record.state = session_state::ended;
    usage_record.reason = reason;
    usage_record.offer_pending = false;
    return usage_record;
}

session_view view_of(const session& current, const session_report& report) {
    auto view = summary_of(current, report.usage);
    view.members = report.members;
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
