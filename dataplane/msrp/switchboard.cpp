#include "dataplane/msrp/switchboard.hpp"

#include <algorithm>
#include <set>
#include <utility>

namespace mcrelay::dataplane::msrp {
namespace {

template <typename Rules>
std::set<std::uint32_t> ids_of(const std::vector<Rules>& wanted) {
    std::set<std::uint32_t> ids;
    for (const auto& each : wanted) {
        ids.insert(each.id);
    }
    return ids;
}

}  // namespace

switchboard::switchboard(const config& settings)
    : shared_{.settings = settings.msrp,
              .priority = settings.priority,
              .warn_percent = settings.limits.warn_percent},
      directory_(settings.timeouts.offer_ms, settings.dataplane.max_sessions),
      offer_ms_(settings.timeouts.offer_ms) {}

// A room may have the legs of other sessions.
switchboard::~switchboard() {
    for (auto& [id, parts] : sessions_) {
        parts.rooms.clear();
    }
}

void switchboard::put(const session_rules& rules, metered_session& metered,
                      const room::account_finder& account_of, instant now) {
    shared_.now = now;
    if (rules.messages.empty()) {
        remove(rules.id, now);
        return;
    }
    auto& parts = sessions_[rules.id];
    const auto room_ids = ids_of(rules.messages.rooms);
    std::erase_if(parts.rooms, [&](const auto& entry) { return !room_ids.contains(entry.first); });
    put_legs(parts, rules);
    for (const auto& wanted : rules.messages.rooms) {
        parts.rooms.try_emplace(wanted.id, shared_, wanted.kind)
            .first->second.restate(
                wanted, {&metered, rules.limits.message_bytes, rules.gate_closed, rules.priority},
                [this](const member_rules& member) { return leg_of(member); }, account_of);
    }
    const auto leg_ids = ids_of(rules.messages.legs);
    for (auto entry = parts.legs.begin(); entry != parts.legs.end();) {
        if (leg_ids.contains(entry->first)) {
            tend(*entry++->second);
        } else {
            retire(std::move(parts.legs.extract(entry++).mapped()));
        }
    }
}

void switchboard::put_legs(session_parts& parts, const session_rules& rules) {
    for (const auto& wanted : rules.messages.legs) {
        auto& present = parts.legs[wanted.id];
        if (!present) {
            present = std::make_shared<leg>(shared_, rules.id, wanted);
            present->is_pre_established = rules.messages.rooms.empty();
            directory_.add(*present);
        } else if (present->rules() != wanted) {
            restate(*present, wanted);
        }
        present->offer_expires = after(shared_.now, offer_ms_);
    }
}

void switchboard::restate(leg& one, message_leg_rules rules) {
    directory_.remove(one);
    one.restate(std::move(rules));
    directory_.add(one);
}

void switchboard::forget_lapsed_offer(leg& one) {
    if (!one.rules().offered_path.empty() && one.offer_expires <= shared_.now) {
        auto rules = one.rules();
        rules.offered_path.clear();
        restate(one, std::move(rules));
    }
}

leg* switchboard::leg_of(const member_rules& rules) const {
    const auto owner = sessions_.find(rules.leg_owner);
    if (owner == sessions_.end()) {
        return nullptr;
    }
    const auto found = owner->second.legs.find(rules.leg);
    return found == owner->second.legs.end() ? nullptr : found->second.get();
}

void switchboard::retire(std::shared_ptr<leg> old) {
    old->is_retired = true;
    if (const auto seat = old->seat) {
        seat->host->give_up_on(*seat, member_drop::leg_ended);
    }
    if (old->backlog_cost() > 0) {
        retired_.push_back(std::move(old));
    } else {
        directory_.remove(*old);
    }
}

std::vector<member_report> switchboard::remove(session_id id, instant now) {
    shared_.now = now;
    auto members = report(id);
    if (auto ended = sessions_.extract(id)) {
        ended.mapped().rooms.clear();
        for (auto& [leg_id, old] : ended.mapped().legs) {
            retire(std::move(old));
        }
    }
    return members;
}

std::vector<member_report> switchboard::report(session_id id) const {
    std::vector<member_report> members;
    if (const auto found = sessions_.find(id); found != sessions_.end()) {
        for (const auto& [room_id, each] : found->second.rooms) {
            each.report(members);
        }
        if (found->second.rooms.empty()) {
            members.push_back(found->second.legs.begin()->second->own_report());
        }
    }
    return members;
}

void switchboard::tend(leg& one) {
    one.resume_if_due();
    if (const auto seat = one.seat; seat && one.is_stuck()) {
        seat->host->give_up_on(*seat, member_drop::unreachable);
    } else if (one.is_stuck()) {
        one.fail_backlog();
    }
    if (dial_ && !shared_.is_standby && one.take_dial_turn()) {
        dial_(one);
    }
}

void switchboard::stand_by(instant now) {
    shared_.now = now;
    shared_.is_standby = true;
    for (auto& [id, parts] : sessions_) {
        for (const auto& [leg_id, each] : parts.legs) {
            each->fail_backlog();
        }
    }
}

void switchboard::take_over(instant now) {
    shared_.now = now;
    shared_.is_standby = false;
    for (auto& [id, parts] : sessions_) {
        for (const auto& [leg_id, each] : parts.legs) {
            each->be_eager();
        }
        for (auto& [room_id, each] : parts.rooms) {
            each.seat_again([this](const member_rules& member) { return leg_of(member); });
        }
    }
}

void switchboard::check_timeouts(instant now) {
    shared_.now = now;
    directory_.forget_offers(now);
    for (auto& [id, parts] : sessions_) {
        if (shared_.is_standby) {
            break;
        }
        for (const auto& [leg_id, each] : parts.legs) {
            forget_lapsed_offer(*each);
            tend(*each);
        }
        for (auto& [room_id, each] : parts.rooms) {
            each.drop_absentees();
        }
    }
    for (auto& old : std::exchange(retired_, {})) {
        tend(*old);
        retire(std::move(old));
    }
    if (now >= next_loss_events_ && !shared_.missed.empty()) {
        next_loss_events_ = now + std::chrono::seconds(1);
        for (const auto& loser : std::exchange(shared_.missed, {})) {
            loser->has_untold_loss = false;
            loser->announce(event_type::delivery_failed, shared_);
        }
    }
}

}  // namespace mcrelay::dataplane::msrp
