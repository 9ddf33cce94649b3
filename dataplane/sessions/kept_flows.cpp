#include "dataplane/sessions/kept_flows.hpp"

#include <algorithm>
#include <set>

namespace mcrelay::dataplane {

void recall_flows(ledger& kept, const leg_paths& paths, session_id id, std::vector<live_flow>& flows) {
    const auto is_splice = [](const live_flow& flow) {
        return flow.legs[caller].wanted.carrier == transport::tcp;
    };
    for (auto& flow : flows) {
        if (is_splice(flow) && flow.splice == nullptr) {
            const bool is_known = kept.splices.find(id, flow.id) != nullptr;
            flow.splice = &kept.splices.find_or_add(id, flow.id);
            is_known ? flow.splice->disown_all() : flow.splice->expect_midstream({});
        }
        for (const side party : both_sides) {
            paths.recall_latch(flow.legs[party], kept.latches.find(id, latch_number(flow.id, party)));
        }
    }
}

void drop_departed_members(ledger& kept, const session_rules& rules) {
    std::set<part_number> present;
    for (const auto& room : rules.messages.rooms) {
        for (const auto& member : room.members) {
            present.insert(member_number(room.id, member.id));
        }
    }
    kept.members.keep_only(rules.id, [&](part_number number) { return present.contains(number); });
}

std::vector<member_report> kept_members(const ledger& kept, const session_rules& rules) {
    std::vector<member_report> reports;
    for (const auto& room : rules.messages.rooms) {
        for (const auto& member : room.members) {
            const auto* account = kept.members.find(rules.id, member_number(room.id, member.id));
            reports.push_back((account == nullptr ? msrp::member_account{} : *account).report(member));
        }
    }
    return reports;
}

}  // namespace mcrelay::dataplane
