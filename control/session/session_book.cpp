#include "control/session/session_book.hpp"

#include <algorithm>

#include "common/error.hpp"
#include "common/text.hpp"

namespace mcrelay::control {
namespace {

// Starting from the clock keeps ids and sequence numbers from repeating after a restart.
std::uint64_t microseconds_of(wall_time time) {
    return static_cast<std::uint64_t>(
        duration_cast<std::chrono::microseconds>(time.time_since_epoch()).count());
}

std::size_t hash_of(const std::string& call_id) {
    return std::hash<std::string>{}(call_id);
}

// With the caller's tag first, the other may be of a fork that never answered.
template <typename IsCallee>
bool has_tags(const session_ref& ref, const std::string& caller_tag, IsCallee is_callee) {
    const auto is_party = [&](const std::string& tag) {
        return tag.empty() || tag == caller_tag || is_callee(tag);
    };
    return ref.from_tag == caller_tag || (is_party(ref.from_tag) && is_party(ref.to_tag));
}

}  // namespace

void fail_unknown(const session_ref& ref) {
    const bool has_more = !(ref.from_tag + ref.to_tag + ref.pass).empty();
    fail(error_kind::not_found, "no session has Call-ID {}{}", quote(ref.call_id),
         has_more ? " with these tags" : "");
}

session_book::session_book(const config& settings, surroundings world)
    : settings_(settings),
      world_(std::move(world)),
      locals_(settings.interfaces),
      claims_(settings, world_.random),
      last_id_(microseconds_of(world_.wall_clock())),
      events_(last_id_) {
    by_call_.reserve(settings.dataplane.max_sessions);
}

const session* session_book::find(session_id id) const {
    const auto found = records_.find(id);
    return found == records_.end() ? nullptr : &found->second.current;
}

const session* session_book::communication_of(session_id leg) const {
    const auto found = attachments_.find(leg);
    return found == attachments_.end() ? nullptr : find(found->second);
}

session_view session_book::view_of(const session& current, const session_report& report) const {
    auto view = control::view_of(current, report);
    if (const auto* communication = communication_of(current.id)) {
        view.attached_to = communication->call_id;
    }
    return view;
}

std::vector<const session*> session_book::matching(const session_ref& ref) const {
    std::vector<const session*> found;
    for (auto [entry, last] = by_call_.equal_range(hash_of(ref.call_id)); entry != last; ++entry) {
        const session& each = *entry->second;
        if (each.call_id == ref.call_id && (ref.pass.empty() || ref.pass == each.pass) &&
            has_tags(ref, each.caller_tag, [&](const std::string& tag) {
                return each.hosted || each.find_dialog(tag) != nullptr;
            })) {
            found.push_back(&each);
        }
    }
    std::ranges::sort(found, {}, &session::id);
    return found;
}

// Where passes share tags, one's callee can have another's caller tag. The caller's reading wins.
const session* session_book::negotiating(const session_ref& ref) const {
    auto found = matching(ref);
    std::erase_if(found, [&](const session* each) { return each->pass != ref.pass; });
    const auto as_caller = std::ranges::find(found, ref.from_tag, &session::caller_tag);
    return as_caller != found.end() ? *as_caller : found.empty() ? nullptr : found.front();
}

const session& session_book::only(const session_ref& ref) const {
    auto found = matching(ref);
    if (found.empty()) {
        fail_unknown(ref);
    }
    const auto count = found.size();
    if (count > 1) {
        std::erase_if(found, [&](const session* each) { return each->pass != ref.pass; });
    }
    if (found.size() != 1) {
        fail(error_kind::wrong_state, "{} sessions have Call-ID {}; name one by its tags or its pass", count,
             quote(ref.call_id));
    }
    return *found.front();
}

std::vector<session_id> session_book::ids_after(session_id id, std::size_t most) const {
    std::vector<session_id> ids;
    for (auto entry = records_.upper_bound(id); entry != records_.end() && ids.size() < most; ++entry) {
        ids.push_back(entry->first);
    }
    return ids;
}

std::vector<session_view> session_book::recently_ended(const session_ref& ref) const {
    std::vector<session_view> records;
    const auto add = [&](const session_view& usage_record) {
        const auto& names = usage_record.names;
        if ((ref.pass.empty() || ref.pass == names.pass) &&
            has_tags(ref, names.from_tag, [&](const std::string& tag) { return tag == names.to_tag; })) {
            std::erase_if(records, [&](const session_view& older) {
                return older.names.from_tag == names.from_tag && older.names.pass == names.pass;
            });
            records.push_back(usage_record);
        }
    };
    for (const auto* event : events_.endings_of(ref.call_id)) {
        add(event->subject);
    }
    for (const auto* ended : closing_.of_call(ref.call_id)) {
        auto early = usage_record_of(ended->last, ended->usage, ended->last.ending.value());
        early.usage_pending = true;
        add(early);
    }
    return records;
}

draft session_book::draft_of(const session& current) {
    return {settings_, locals_, current, reservation(claims_, current.id)};
}

draft session_book::draft_for_offer(const session_ref& ref) {
    if (const auto* current = negotiating(ref)) {
        return draft_of(*current);
    }
    if (by_call_.count(hash_of(ref.call_id)) >= most_passes) {
        fail(error_kind::no_capacity, "at most {} sessions can share a Call-ID", most_passes);
    }
    const party_settings party{.latch = settings_.media.latch};
    auto change = draft_of({.id = ++last_id_,
                            .call_id = ref.call_id,
                            .caller_tag = ref.from_tag,
                            .pass = ref.pass,
                            .created_at = world_.wall_clock(),
                            .limits = settings_.limits_for(priority_class::normal),
                            .parties = {party, party},
                            .ports = settings_.media.ports});
    change.is_new = true;
    return change;
}

draft session_book::draft_for_answer(const session_ref& ref) {
    const auto* current = negotiating(ref);
    if (current == nullptr) {
        fail_unknown(ref);
    }
    return draft_of(*current);
}

void session_book::secure(draft& change) const {
    const auto& next = change.next;
    if (change.is_new && !change.place) {
        admit(next);
        give_place(change);
    }
    if (next.limits.message_bytes != unlimited && has_splice(next)) {
        fail(error_kind::unsupported,
             "spliced MSRP cannot be held to a limit on each message; give that limit with the first offer");
    }
    if (kind_of(next) == session_kind::pre_established &&
        (next.limits != session_limits{} || next.gate_closed != per_side<bool>{})) {
        fail(error_kind::wrong_state,
             "a pre-established session has no limits or gates; its communications do");
    }
    for (const auto& each : claims_of(change.next, locals_)) {
        change.held.hold(each);
    }
    change.is_secured = true;
}

const session& session_book::commit(draft change) {
    const session_id id = change.next.id;
    if (!change.is_new && !records_.contains(id)) {
        fail(error_kind::not_found, "the session of Call-ID {} has just ended", quote(change.next.call_id));
    }
    if (!change.is_secured) {
        secure(change);
    }
    change.place.reset();
    tell_of_change(id);
    return enter(std::move(change.next), change.is_new);
}

void session_book::tell_of_change(session_id id) const {
    for (const auto& listener : listeners_) {
        listener(id);
    }
}

const session& session_book::enter(session next, bool is_new) {
    const session_id id = next.id;
    for (const auto& each : claims_of(next, locals_)) {
        claims_.hold(each, id);
    }
    auto& entry = records_[id];
    if (next.offer_count != entry.current.offer_count && next.offer_expiry() != instant::max()) {
        offer_timers_.emplace(next.offer_expiry(), id);
    }
    if (is_new) {
        by_call_.emplace(hash_of(next.call_id), &entry.current);
    } else {
        tally(entry, -1);
        release_claims(entry.current);
    }
    entry.current = std::move(next);
    for (const auto leg : legs_attached_to(entry.current)) {
        attachments_[leg] = id;
    }
    tally(entry, 1);
    return entry.current;
}

void session_book::release_claims(const session& old) {
    for (const auto leg : legs_attached_to(old)) {
        attachments_.erase(leg);
    }
    for (const auto& each : used_claims_of(old, locals_)) {
        claims_.release(each, now());
    }
    for (const auto& each : offered_claims_of(old)) {
        claims_.release(each, std::nullopt);
    }
}

void session_book::tally(const record& entry, int change) {
    counts_[static_cast<std::size_t>(kind_of(entry.current))]
           [static_cast<std::size_t>(state_of(entry.current, entry.usage.reached))] += change;
    counts_by_priority_[entry.current.priority] += change;
}

void session_book::note_usage(session_id id, const session_usage& usage) {
    if (const auto found = records_.find(id); found != records_.end()) {
        tally(found->second, -1);
        found->second.usage = usage;
        tally(found->second, 1);
    }
}

void session_book::note(const session_event& event) {
    if (event.type == event_type::ended && find(event.id) == nullptr) {
        note_stray_end(event);
        return;
    }
    // The dataplane took an answer whose reply was lost, and has now been told to forget it.
    if (const auto* current = find(event.id); current != nullptr && !current->is_answered()) {
        end_if_answer_was_lost(event);
        return;
    }
    // A standby let go of it.
    if (event.type == event_type::ended && event.reason == end_reason::failover) {
        return;
    }
    note_usage(event.id, event.usage);
    if (event.type == event_type::ended) {
        end(event.id, event.reason, event.members);
        return;
    }
    const auto* closed = closing_.find(event.id);
    const auto* current = closed != nullptr ? &closed->last : find(event.id);
    const auto* ending = current == nullptr ? events_.ending_of(event.id) : nullptr;
    if (current == nullptr && ending == nullptr) {
        return;
    }
    if (current != nullptr && is_about_a_limit(event.type)) {
        tell_of_change(event.id);
    }
    logged_event entry{.type = event.type,
                       .limit = event.limit,
                       .subject = current != nullptr ? summary_of(*current, event.usage) : ending->subject};
    entry.subject.members.clear();
    if (!event.members.empty()) {
        entry.member = event.members.front();
    }
    log(std::move(entry), current);
}

void session_book::log(logged_event event, const session* current) {
    event.time = world_.wall_clock();
    if (current != nullptr && current->hosted && current->hosted->has_had_attached) {
        event.communication = communication_state_of(event);
    }
    events_.append(std::move(event));
}

session_book::record session_book::take_out(session_id id) {
    const auto found = records_.find(id);
    const auto& current = found->second.current;
    tally(found->second, -1);
    release_claims(current);
    const auto [first, last] = by_call_.equal_range(hash_of(current.call_id));
    by_call_.erase(std::find_if(first, last, [id](const auto& each) { return each.second->id == id; }));
    return std::move(records_.extract(found).mapped());
}

void session_book::end(session_id id, end_reason reason, std::vector<member_report> members) {
    if (records_.contains(id)) {
        const auto gone = take_out(id);
        log_end(gone.current, gone.usage, preempted_.erase(id) > 0 ? end_reason::preempted : reason,
                std::move(members));
    } else if (closing_.find(id) != nullptr) {
        auto gone = closing_.take(id);
        log_end(gone.last, gone.usage, gone.last.ending.value(), std::move(gone.members));
    }
}

void session_book::log_end(const session& current, const session_usage& usage, end_reason reason,
                           std::vector<member_report> members) {
    auto usage_record = usage_record_of(current, usage, reason);
    usage_record.members = std::move(members);
    tell_of_change(current.id);
    log({.subject = std::move(usage_record)}, &current);
}

void session_book::run_timers(const std::function<bool(const std::string& call_id)>& is_busy) {
    const auto time = now();
    claims_.wake_rested(time);
    while (!offer_timers_.empty() && offer_timers_.top().first <= time) {
        const auto* current = find(offer_timers_.top().second);
        offer_timers_.pop();
        if (current == nullptr || !current->has_pending_offer()) {
            continue;
        }
        if (is_standby_ || is_busy(current->call_id)) {
            offer_timers_.emplace(time + milliseconds(is_standby_ ? 1000 : 1), current->id);
            continue;
        }
        auto change = draft_of(*current);
        expire_offers(change.next, time);
        if (change.next.is_answered() || change.next.has_pending_offer()) {
            commit(std::move(change));
        } else {
            end(current->id, end_reason::unanswered);
        }
    }
}

}  // namespace mcrelay::control
