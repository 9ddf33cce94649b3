#include "control/standby/follower.hpp"

#include <algorithm>

#include "common/error.hpp"
#include "common/log.hpp"
#include "common/text.hpp"
#include "control/session/address_plan.hpp"
#include "control/store/records.hpp"

namespace mcrelay::control::standby {

awaitable<bool> follower::read() {
    auto& role = parts_.keeper.role();
    auto news = co_await parts_.redis.read_after(role.position);
    const auto& found = news.state;
    highest_term_ = std::max(highest_term_, found.held_by.term);
    problem_.clear();
    if (std::exchange(last_head_, found.head) != found.head && found.writer != role.node &&
        found.writer != 0) {
        heard_at_ = monotonic_clock::now();
    }
    if (found.head < role.position && found.writer != role.node) {
        problem_ = "it has less than this node, which waits for an active node to write again";
    } else if (found.writer != 0 && !take_layout(found.layout)) {
        problem_ = fmt::format("the other node has {}; both need the same addresses and media.port_range",
                               quote(found.layout));
    }
    if (!problem_.empty() || found.writer == 0 || found.writer == role.node) {
        co_return true;
    }
    parts_.dataplane.require_ready();
    const shared_position next{role.position.term, role.position.serial + 1};
    const bool has_gap = news.entries.empty() ? found.head != role.position
                                              : news.entries[0].position != next && !news.entries[0].begins;
    if (starts_ != starts_done_ || has_gap) {
        co_await read_tables(found);
        co_return false;
    }
    for (auto& entry : news.entries) {
        const auto position = entry.position;
        const bool completes = entry.completes;
        if (entry.begins) {
            begin_census();
        }
        co_await apply(std::move(entry));
        if (completes) {
            drop_unseen(found.last_followed);
        }
        role.position = position;
    }
    if (role.position != found.head) {
        co_return false;
    }
    co_await retry_postponed();
    if (unseen_) {
        problem_ = "the other node has not written all its sessions yet";
    } else if (!postponed_.empty()) {
        problem_ = fmt::format("{} of its sessions cannot be taken: {}", postponed_.size(), last_refusal_);
    }
    co_return true;
}

// A node with more addresses can follow, so that a pair can get a new one without an outage.
bool follower::take_layout(const std::string& theirs) {
    renumbering_.reset();
    if (theirs == parts_.keeper.layout()) {
        return true;
    }
    const auto their_plan = address_plan::from_text(theirs);
    renumbering_.emplace(their_plan, own_plan_);
    return own_plan_.covers(their_plan);
}

// A record that cannot be read stays as it is, and `take` says so.
void follower::renumber(store::session_row& row) const {
    try {
        auto [theirs, usage] = store::decode_session(row.record);
        renumbering_->apply(theirs);
        row.record = store::encode(theirs, usage);
    } catch (const error& refusal) {
        log::debug("Redis: session {:x}: {}", row.id, refusal.what());
    }
}

// The tables change while they are read. The log from the position before that puts it right.
awaitable<void> follower::read_tables(const shared_state& found) {
    auto& role = parts_.keeper.role();
    const auto start = ++starts_;
    begin_census();
    co_await read_table(shared_store::table::sessions);
    const auto since = co_await parts_.redis.watch();
    if (since.began_at != found.began_at || since.head < found.head) {
        co_return;
    }
    if (since.has_lost_sessions) {
        fail(error_kind::unavailable, "it has lost the sessions; set its maxmemory-policy to noeviction");
    }
    if (found.is_whole) {
        drop_unseen(found.last_followed);
    }
    co_await read_table(shared_store::table::usage);
    role.position = found.head;
    starts_done_ = start;
}

awaitable<void> follower::read_table(shared_store::table wanted) {
    for (std::optional<std::uint64_t> cursor; cursor != 0U;) {
        shared_changes part;
        cursor = co_await parts_.redis.scan(wanted, cursor.value_or(0), part);
        co_await apply(std::move(part));
    }
}

awaitable<void> follower::apply(shared_changes changes) {
    parts_.dataplane.require_ready();
    if (!is_merging_) {
        own_.clear();
    }
    // Ends come first, since they free keys and ports.
    std::ranges::partition(changes.sessions, [](const auto& row) { return row.record.empty(); });
    for (auto& row : changes.sessions) {
        if (renumbering_ && !row.record.empty()) {
            renumber(row);
        }
        take(std::move(row));
    }
    // Even without pages, its reply says that the dataplane has kept up.
    link::Request request;
    auto& pages = *request.mutable_follow_pages()->mutable_pages();
    for (auto& [number, bytes] : changes.pages) {
        pages[number] = std::move(bytes);
    }
    try {
        co_await parts_.dataplane.query(std::move(request));
    } catch (const error& failure) {
        if (failure.kind() != error_kind::invalid_input) {
            throw;
        }
        log::error("Redis: {}", failure.what());
    }
}

void follower::take(store::session_row row) {
    auto& last_followed = parts_.keeper.role().last_followed;
    last_followed = std::max(last_followed, row.id);
    postponed_.erase(row.id);
    if (unseen_) {
        unseen_->erase(row.id);
    }
    if (is_own(row.id)) {
        return;
    }
    if (row.record.empty()) {
        drop(row.id);
        return;
    }
    try {
        adopt(row);
    } catch (const error& refusal) {
        last_refusal_ = refusal.what();
        postponed_[row.id] = std::move(row.record);
    }
    is_applying_ = false;
}

void follower::adopt(const store::session_row& row) {
    auto& book = parts_.book;
    auto [theirs, usage] = store::decode_session(row.record);
    const session* current = book.find(row.id);
    if (theirs.id != row.id || is_busy_(theirs.call_id)) {
        fail(error_kind::in_use, "Call-ID {} is another session's, or being changed", quote(theirs.call_id));
    }
    if (current != nullptr && book.usage_of(row.id).reached == usage.reached &&
        book.usage_of(row.id).near == usage.near && store::encode(*current, usage) == row.record) {
        return;
    }
    const bool had_rules = current != nullptr && current->is_answered();
    is_applying_ = true;
    if (const auto& adopted = book.adopt(std::move(theirs), usage); adopted.is_answered()) {
        parts_.dataplane.restate(adopted, std::bind_front(&follower::postpone_refused, this, row.id));
    } else if (had_rules) {
        parts_.dataplane.forget(row.id);
    }
}

void follower::drop(session_id id) {
    if (const session* current = parts_.book.find(id); current != nullptr && current->is_answered()) {
        parts_.dataplane.forget(id);
    }
    is_applying_ = true;
    parts_.book.forget(id);
    is_applying_ = false;
}

void follower::postpone_refused(session_id id, const std::string& cause) {
    last_refusal_ = cause;
    postponed_.try_emplace(id, store::encode(*parts_.book.find(id), parts_.book.usage_of(id)));
    drop(id);
}

awaitable<void> follower::retry_postponed() {
    const auto now = monotonic_clock::now();
    if (postponed_.empty() || (now < next_retry_ && !is_merging())) {
        co_return;
    }
    next_retry_ = now + std::chrono::seconds(1);
    const auto before = postponed_.size();
    for (auto& [id, record] : std::exchange(postponed_, {})) {
        take({id, std::move(record)});
    }
    if (postponed_.size() < before) {
        co_await read_table(shared_store::table::usage);
    }
}

void follower::begin_census() {
    const auto ids = parts_.book.ids_after(0, parts_.book.size());
    unseen_.emplace(ids.begin(), ids.end());
    postponed_.clear();
}

// Most have ended on the other node, which has their usage records. Those that it never heard of end here.
void follower::drop_unseen(session_id last_followed_there) {
    auto& book = parts_.book;
    auto& role = parts_.keeper.role();
    const auto unseen = std::exchange(unseen_, std::nullopt);
    if (!unseen) {
        return;
    }
    for (const auto id : *unseen) {
        const session* current = book.find(id);
        if (current == nullptr || is_own(id)) {
            continue;
        }
        if (id > std::max(role.made_after, last_followed_there) && id <= role.last_made) {
            book.write_off(*current, book.usage_of(id), end_reason::failover);
        }
        drop(id);
    }
    role.last_made = 0;
}

bool follower::is_own(session_id id) const {
    return is_merging_ && (own_.contains(id) || parts_.book.events().ending_of(id) != nullptr);
}

void follower::resume_merging() {
    const auto made = parts_.book.ids_after(parts_.keeper.role().made_after, parts_.book.size());
    own_.insert(made.begin(), made.end());
    begin_merging();
}

void follower::end_merging(bool stays_active) {
    if (stays_active && !postponed_.empty()) {
        log::error("took over without {} sessions or changes: {}", postponed_.size(), last_refusal_);
    }
    postponed_.clear();
    unseen_.reset();
    is_merging_ = false;
    if (stays_active) {
        own_.clear();
    }
    start_again();
}

// Redis cannot know of a session that this node made and ended, so that needs no entry.
void follower::note_change(session_id id) {
    if (!is_merging_ || is_applying_) {
        return;
    }
    if (id > parts_.keeper.role().term && parts_.book.find(id) == nullptr && own_.contains(id)) {
        own_.erase(id);
    } else {
        own_.insert(id);
    }
}

}  // namespace mcrelay::control::standby
