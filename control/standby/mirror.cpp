#include "control/standby/mirror.hpp"

#include "control/store/records.hpp"

namespace mcrelay::control::standby {
namespace {

constexpr std::size_t sessions_in_a_batch = 1000;
constexpr std::size_t pages_in_a_batch = 64;
// With the time to write and read it, a standby's usage is then under a second old.
constexpr milliseconds between_usage_readings{400};

}  // namespace

// While Redis is away, sessions that come and go must not make this grow without end.
void mirror::note_change(session_id id) {
    changed_.insert(id);
    if (changed_.size() > parts_.book.size() + 64 * sessions_in_a_batch) {
        start_again();
    }
}

void mirror::start_again() {
    must_begin_ = true;
    changed_.clear();
}

bool mirror::has_backlog() const {
    if (must_begin_) {
        return parts_.dataplane.problem().empty();
    }
    return copied_until_ || next_page_ || awaits_reply_ || changed_.size() >= sessions_in_a_batch;
}

awaitable<void> mirror::read_usage(shared_changes& changes) {
    const auto now = monotonic_clock::now();
    if (!next_page_ && now >= next_usage_) {
        next_page_ = 0;
        usage_read_at_ = now;
        next_usage_ = now + between_usage_readings;
    }
    while (next_page_ && changes.pages.size() < pages_in_a_batch) {
        if (!parts_.dataplane.problem().empty()) {
            next_page_.reset();
            break;
        }
        link::Request request;
        request.mutable_read_pages()->set_first(*next_page_);
        request.mutable_read_pages()->set_forget_fetched(next_page_ == 0U &&
                                                         std::exchange(wants_every_page_, false));
        auto reply = co_await parts_.dataplane.query(std::move(request));
        for (auto& [number, bytes] : *reply.mutable_pages()->mutable_pages()) {
            changes.pages[number] = std::move(bytes);
        }
        next_page_ = reply.pages().next() == 0 ? std::nullopt : std::optional(reply.pages().next());
    }
}

void mirror::collect_sessions(shared_changes& changes) {
    unconfirmed_.clear();
    while (!changed_.empty() && unconfirmed_.size() < sessions_in_a_batch) {
        unconfirmed_.push_back(changed_.extract(changed_.begin()).value());
    }
    if (copied_until_ && changed_.empty()) {
        const auto ids = parts_.book.ids_after(*copied_until_, sessions_in_a_batch);
        unconfirmed_.insert(unconfirmed_.end(), ids.begin(), ids.end());
        changes.completes = ids.size() < sessions_in_a_batch;
        copied_until_ = changes.completes ? std::nullopt : std::optional(ids.back());
    }
    for (const auto id : unconfirmed_) {
        const session* current = parts_.book.find(id);
        changes.sessions.push_back(
            {id, current == nullptr ? "" : store::encode(*current, parts_.book.usage_of(id))});
    }
    // A standby passes over the usage of sessions that it does not have yet.
    wants_every_page_ = wants_every_page_ || changes.completes || !changed_.empty();
    if (changes.completes) {
        hurry();
    }
}

awaitable<void> mirror::write(const shared_state& found) {
    auto& role = parts_.keeper.role();
    if (std::exchange(awaits_reply_, false)) {
        changed_.insert(unconfirmed_.begin(), unconfirmed_.end());
        wants_every_page_ = true;
        role.position = found.head == attempted_ ? attempted_ : role.position;
        must_begin_ = must_begin_ || (found.head != attempted_ && was_first_or_last_);
    }
    // Redis has lost or undone something.
    must_begin_ =
        must_begin_ || found.head != role.position || found.head.term != role.term || found.has_lost_sessions;
    // Beginning empties the tables, and only the dataplane has the usage to fill them again.
    if (must_begin_ && !parts_.dataplane.problem().empty()) {
        next_usage_ = monotonic_clock::now() + between_usage_readings;
        changed_.clear();
        co_return;
    }
    auto after = found;
    shared_changes changes{.position = {role.term, found.head.serial + 1},
                           .begins = std::exchange(must_begin_, false)};
    if (changes.begins) {
        after.began_at = changes.position.serial = std::max(role.position.serial + 1, unix_microseconds());
        copied_until_ = 0;
        next_page_.reset();
        wants_every_page_ = true;
        hurry();
    }
    attempted_ = changes.position;
    awaits_reply_ = true;
    was_first_or_last_ = changes.begins;
    const auto earlier_reading = usage_read_at_;
    co_await read_usage(changes);
    collect_sessions(changes);
    was_first_or_last_ = changes.begins || changes.completes;
    after.writer = role.node;
    after.has_sessions = changed_.empty() && !copied_until_ && parts_.book.size() > 0;
    after.is_whole = changes.completes || (found.is_whole && !changes.begins);
    after.last_followed = role.last_followed;
    after.layout = parts_.keeper.layout();
    // Each reading is written even if nothing has changed, which shows the standby that this node lives.
    const bool has_news = usage_read_at_ != earlier_reading || changes.completes ||
                          !changes.sessions.empty() || !changes.pages.empty();
    const bool leaves_nothing = changed_.empty() && !copied_until_ && !next_page_ &&
                                (!wants_every_page_ || !parts_.dataplane.problem().empty());
    if (has_news) {
        const bool is_written = co_await parts_.redis.append(std::move(changes), after);
        if (!is_written) {
            co_return;
        }
        role.position = attempted_;
    }
    awaits_reply_ = false;
    written_until_ = leaves_nothing ? usage_read_at_ : written_until_;
}

}  // namespace mcrelay::control::standby
