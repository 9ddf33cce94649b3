#include <algorithm>
#include <set>
#include <utility>

#include "dataplane/msrp/connection.hpp"
#include "dataplane/msrp/room.hpp"

namespace mcrelay::dataplane::msrp {
namespace {

bool is_connected(const std::shared_ptr<member>& one) {
    return one->link != nullptr && one->link->home() != nullptr;
}

}  // namespace

room::~room() {
    for (const auto& each : members_) {
        abort_messages_of(*each);
    }
    for (const auto& each : members_) {
        unseat(*each);
        each->leave_ledger();
    }
}

void room::restate(const room_rules& rules, const session_terms& terms, const leg_finder& leg_of,
                   const account_finder& account_of) {
    terms_ = terms;
    std::map<std::uint32_t, const member_rules*> wanted;
    for (const auto& each : rules.members) {
        wanted.emplace(each.id, &each);
    }
    std::set<const member*> leavers;
    for (const auto& present : members_) {
        if (const auto kept = wanted.extract(present->rules.id)) {
            if (present->rules.may_receive != kept.mapped()->may_receive) {
                cut_short(*present);
            }
            const auto earlier = std::exchange(present->rules, *kept.mapped());
            if (present->account->drop && present->rules.admission != earlier.admission) {
                seat(present, leg_of(present->rules));
            }
            present->account->admission = present->rules.admission;
            continue;
        }
        leavers.insert(present.get());
        unseat(*present);
        present->leave_ledger();
        if (kind_ != room_kind::line) {
            present->announce(event_type::member_left, shared_);
        }
    }
    std::erase_if(members_, [&](const auto& each) { return leavers.contains(each.get()); });
    for (const auto& [id, newcomer] : wanted) {
        members_.push_back(std::make_shared<member>(
            member{.session = terms_.metered->id, .rules = *newcomer, .account = &account_of(rules.id, id)}));
        seat(members_.back(), leg_of(*newcomer));
    }
    wake_senders();
}

void room::seat(const std::shared_ptr<member>& joined, leg* link) {
    auto& account = *joined->account;
    // After a restart a member takes its old place, without an event.
    const bool is_back = account.has_joined && account.admission == joined->rules.admission;
    if (!is_back) {
        account = {.usage = account.usage, .admission = joined->rules.admission, .has_joined = true};
    } else if (account.drop) {
        return;
    }
    joined->is_restored = is_back;
    joined->joined_at = shared_.now;
    joined->joined_after = message_count_;
    if (link != nullptr && link->seat) {
        link->seat->host->give_up_on(*link->seat, member_drop::leg_ended);
    }
    if (link != nullptr) {
        joined->link = link;
        joined->host = this;
        link->seat = joined;
    }
    if (kind_ != room_kind::line && !is_back) {
        joined->announce(event_type::member_joined, shared_);
    }
    // A standby may get a communication before its legs.
    if (link == nullptr && !shared_.is_standby) {
        give_up_on(*joined, member_drop::leg_ended);
    } else if (is_connected(joined)) {
        note_connected(*joined);
    }
}

void room::seat_again(const leg_finder& leg_of) {
    for (const auto& each : members_) {
        unseat(*each);
        seat(each, leg_of(each->rules));
    }
}

// It will not get the rest of the messages that have begun.
void room::cut_short(member& receiver) {
    for (const auto& [id, message] : open_) {
        if (!message.is_stopped && !message.may_be_complete() && message.passed > 0 &&
            receives(receiver, message)) {
            receiver.link->push({abort_of(id, message), receiver.link->seat});
        }
    }
    receiver.joined_after = message_count_;
}

void room::unseat(member& leaver) {
    abort_messages_of(leaver);
    std::erase_if(open_, [&](const auto& entry) {
        if (entry.second.sender == &leaver) {
            leaver.link->cut_off(entry.first);
        }
        return entry.second.sender == &leaver;
    });
    cut_short(leaver);
    if (leg* link = std::exchange(leaver.link, nullptr)) {
        link->seat.reset();
    }
    leaver.host = nullptr;
    wake_senders();
}

void room::note_connected(member& newcomer) {
    newcomer.account->has_connected = true;
    if (kind_ == room_kind::line || std::ranges::count_if(members_, is_connected) < 2) {
        return;
    }
    for (const auto& each : members_) {
        if (is_connected(each) && !std::exchange(each->account->was_ready, true)) {
            each->announce(event_type::member_ready, shared_);
        }
    }
}

void room::give_up_on(member& lost, member_drop reason) {
    leg* link = lost.link;
    if (link != nullptr && reason != member_drop::leg_ended) {
        link->fail_backlog();
    }
    if (kind_ == room_kind::line && reason != member_drop::leg_ended) {
        return;
    }
    lost.account->drop = reason;
    unseat(lost);
    lost.announce(event_type::member_dropped, shared_);
    if (link != nullptr && reason == member_drop::slow && link->home() != nullptr) {
        link->home()->close_if_only_for(*link);
    }
}

void room::drop_absentees() {
    if (kind_ == room_kind::line) {
        return;
    }
    for (const auto& each : members_) {
        if (each->link != nullptr && !each->account->has_connected &&
            shared_.now - each->joined_at >= shared_.settings.timeout) {
            give_up_on(*each, member_drop::unreachable);
        }
    }
}

void room::pause_others(const member& sender, bool pauses) {
    for (const auto& each : members_) {
        if (each->link != nullptr && each.get() != &sender) {
            pauses ? each->link->pause() : each->link->resume();
        }
    }
}

void room::report(std::vector<member_report>& reports) const {
    for (const auto& each : members_) {
        reports.push_back(each->report());
    }
}

void room::wake_senders() {
    for (const auto& wake : std::exchange(sleepers_, {})) {
        wake();
    }
}

}  // namespace mcrelay::dataplane::msrp
