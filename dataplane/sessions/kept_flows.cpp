#include "dataplane/sessions/kept_flows.hpp"

#include <algorithm>
#include <set>

namespace mcrelay::dataplane {
namespace {

std::set<part_number> member_numbers_in(const session_rules& rules) {
    std::set<part_number> numbers;
    for (const auto& room : rules.messages.rooms) {
        for (const auto& member : room.members) {
            numbers.insert(member_number(room.id, member.id));
        }
    }
    return numbers;
}

}  // namespace

void require_room(const ledger& kept, const session_rules& rules) {
    std::set<part_number> spliced;
    for (const auto& flow : rules.flows) {
        if (flow.legs[caller].carrier == transport::tcp) {
            spliced.insert(flow.id);
        }
    }
    kept.splices.require_room_for(rules.id, spliced);
    kept.members.require_room_for(rules.id, member_numbers_in(rules));
}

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
    const auto present = member_numbers_in(rules);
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

std::vector<member_report> nameless_members(const ledger& kept, session_id id) {
    std::vector<member_report> reports;
    for (const auto* member : kept.members.of_session(id)) {
        reports.push_back(member->value.report({.id = static_cast<std::uint32_t>(member->number)}));
    }
    return reports;
}

}  // namespace mcrelay::dataplane
