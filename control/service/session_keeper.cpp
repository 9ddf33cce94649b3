#include "control/service/session_keeper.hpp"

#include <boost/asio/post.hpp>

#include "common/error.hpp"
#include "common/log.hpp"
#include "control/service/store_opening.hpp"
#include "control/store/records.hpp"

namespace mcrelay::control {
namespace {

constexpr std::chrono::seconds between_chores{1};
// It happens with the next chores, so a power cut loses five seconds at most.
constexpr milliseconds between_syncs{3500};
constexpr std::size_t most_readers = 16;
constexpr std::size_t most_losses = 16;
// The reply then stays under the 4 MiB that gRPC clients take by default.
constexpr std::size_t largest_usage_page = 1U << 20U;

template <typename Time>
std::int64_t unix_time_of(Time time) {
    return std::chrono::floor<std::chrono::seconds>(time.time_since_epoch()).count();
}

store::event_row row_of(const logged_event& event) {
    return {event.sequence, unix_time_of(event.time), event.type == event_type::ended, store::encode(event)};
}

usage_page read_page(store::database& file, const usage_query& query) {
    usage_page page;
    std::size_t size = 0;
    const bool has_start = query.since != usage_query().since;
    const store::usage_range range{query.after_sequence,
                                   has_start ? std::optional(unix_time_of(query.since)) : std::nullopt,
                                   unix_time_of(query.until)};
    page.last = file.read_usage(range, [&](std::string_view record) {
        auto ending = store::decode_event(record);
        if (const auto time = std::chrono::floor<milliseconds>(ending.time);
            time >= query.since && time < query.until) {
            page.endings.push_back(std::move(ending));
            size += record.size();
        }
        return page.endings.size() < query.most && size < largest_usage_page;
    });
    if (query.is_first_page) {
        page.notices = store::warnings_about(
            range, file.read_bookmark().value_or(store::bookmark{}).last_sequence, file.read_gaps());
    }
    return page;
}

}  // namespace

session_keeper::session_keeper(boost::asio::io_context& loop, const config& settings, session_book& book)
    : loop_(loop),
      settings_(settings),
      book_(book),
      witness_(settings),
      file_(settings.state_dir),
      clock_(loop),
      retention_ms_(settings.retention_ms) {
    book_.on_change([this](session_id id) { note_change(id); });
    restore();
    // A full disk must not keep the live calls from their events and deletes.
    auto first = collect();
    auto result = write(first);
    end_batch(std::move(first.changes), std::move(result));
    writer_ = std::jthread([this](const std::stop_token& stop) { serve_file(stop); });
    keep_time();
}

session_keeper::~session_keeper() {
    writer_.request_stop();
    writer_.join();
}

void session_keeper::restore() {
    auto opened = open_store(file_, witness_, settings_, book_);
    stored_ = mark_ = std::move(opened.mark);
    changed_.insert(opened.changed.begin(), opened.changed.end());
    awaits_recovery_ = opened.awaits_recovery;
    book_.events().hold_until_published([this](const logged_event& event) { note_event(event); });
    if (opened.jump) {
        gaps_.push_back(*opened.jump);
    }
    if (opened.jump && opened.jump->cause == store::gap_cause::lost) {
        note_loss(
            fmt::format("the store may lack what happened {}: it was emptied, restored, cut short or "
                        "full, or the host lost power",
                        store::period_of(*opened.jump)));
    }
}

// The book and the log are whole, so only older usage records can be gone.
void session_keeper::refill(bool has_every_record) {
    for (const auto& ids : {book_.ids_after(0, book_.size()), book_.closing().ids()}) {
        changed_.insert(ids.begin(), ids.end());
    }
    const auto& kept = book_.events().kept();
    std::ranges::transform(kept, std::back_inserter(events_), row_of);
    if (has_every_record) {
        note_loss("the store's file was removed or replaced while in use; it is back, with nothing lost");
        return;
    }
    const auto until = kept.empty() ? std::chrono::system_clock::now() : kept.front().time;
    gaps_.push_back(
        {store::gap_cause::lost, 0, book_.events().sequence_before_oldest(), 0, unix_time_of(until)});
    note_loss(
        fmt::format("the store's file was overwritten or damaged while in use; it has every session "
                    "again, but may lack usage records from {}",
                    store::period_of(gaps_.back())));
}

void session_keeper::note_loss(std::string loss) {
    log::error("{}", loss);
    if (losses_.size() == most_losses) {
        losses_.pop_back();
    }
    losses_.push_back(std::move(loss));
}

void session_keeper::note_change(session_id id) {
    changed_.insert(id);
    write_soon();
}

void session_keeper::note_event(const logged_event& event) {
    mark_.last_sequence = event.sequence;
    // While the disk is full no session starts, which bounds all but the events that can repeat.
    if (!may_be_dropped(event.type) || events_.size() < event_log::capacity) {
        events_.push_back(row_of(event));
    }
    if (!problem_.empty()) {
        book_.events().publish_until(event.sequence);
    }
    write_soon();
}

void session_keeper::note_dataplane_event(std::uint64_t instance, std::uint64_t sequence) {
    mark_.dataplane_instance = instance;
    mark_.dataplane_event = sequence;
}

void session_keeper::require_working() const {
    if (!problem_.empty()) {
        throw error(error_kind::unavailable, problem_);
    }
}

awaitable<void> session_keeper::flush() {
    const bool has_more = has_news();
    if (problem_.empty() && (has_more || is_writing_)) {
        auto* queue = has_more ? &waiting_for_next_ : &waiting_for_current_;
        co_await when_called_back<bool>([queue](waiter resume) { queue->push_back(std::move(resume)); });
    }
}

awaitable<void> session_keeper::store_role() {
    has_new_role_ = true;
    write_soon();
    co_await flush();
}

// After what is ready to run, so that requests which came together are written together.
void session_keeper::write_soon() {
    if (problem_.empty() && !is_writing_ && !std::exchange(is_due_, true)) {
        boost::asio::post(loop_, [this] {
            is_due_ = false;
            start_batch();
        });
    }
}

session_keeper::job session_keeper::collect() {
    if (has_news()) {
        mark_.written_unix_us = std::max(mark_.written_unix_us + 1, unix_microseconds());
    }
    has_new_role_ = false;
    store::batch changes{
        .events = std::exchange(events_, {}), .gaps = std::exchange(gaps_, {}), .mark = mark_};
    for (const auto id : std::exchange(changed_, {})) {
        auto& row = changes.sessions.emplace_back(store::session_row{id});
        if (const session* current = book_.find(id)) {
            row.record = store::encode(*current, book_.usage_of(id));
        } else if (const auto* closed = book_.closing().find(id)) {
            row.record = store::encode(closed->last, closed->usage);
        }
    }
    return {std::move(changes), awaits_recovery_};
}

void session_keeper::start_batch() {
    if (std::exchange(is_writing_, true)) {
        return;
    }
    waiting_for_current_ = std::exchange(waiting_for_next_, {});
    auto work = collect();
    {
        const std::scoped_lock lock(mutex_);
        handed_over_ = std::move(work);
    }
    has_work_.notify_one();
}

// Pruning comes first, since it is what can make room on a full disk.
session_keeper::outcome session_keeper::write(const job& work) {
    outcome result;
    try {
        if (file_.is_disturbed()) {
            result.renewal = file_.renew();
        } else {
            if (const auto now = monotonic_clock::now(); now >= next_pruning_) {
                next_pruning_ = now + between_chores;
                const auto kept = milliseconds(std::min(retention_ms_.load(), 10 * longest_time_ms));
                file_.prune(event_log::capacity, unix_time_of(std::chrono::system_clock::now() - kept));
            }
            file_.write(work.changes);
        }
    } catch (const error& refusal) {
        result.failure = fmt::format("cannot store sessions: {}", refusal.what());
    }
    const auto& mark = work.changes.mark;
    witness_.write({.origin = mark.origin,
                    .written_unix_us = mark.written_unix_us,
                    .last_sequence = mark.last_sequence,
                    .role = mark.role,
                    .is_ahead = !result.failure.empty() || result.renewal,
                    .awaits_recovery = work.awaits_recovery});
    return result;
}

awaitable<usage_page> session_keeper::read_usage(usage_query query) {
    usage_page page;
    const std::function read = [&] { page = read_page(file_, query); };
    co_await read_file(read);
    co_return page;
}

awaitable<store::backup_part> session_keeper::read_backup(std::uint64_t token) {
    store::backup_part part;
    const std::function read = [&] { part = file_.read_backup(token); };
    co_await read_file(read);
    co_return part;
}

awaitable<void> session_keeper::read_file(const std::function<void()>& read) {
    if (readers_ == most_readers) {
        fail(error_kind::no_capacity, "{} requests for usage records are in progress", most_readers);
    }
    ++readers_;
    std::exception_ptr failure;
    const auto start = [&](waiter resume) {
        const std::scoped_lock lock(mutex_);
        reads_.emplace_back([&, resume = std::move(resume)]() mutable {
            try {
                read();
            } catch (const error&) {
                failure = std::current_exception();
            }
            boost::asio::post(loop_, [resume = std::move(resume)] { resume(true); });
        });
        has_work_.notify_one();
    };
    co_await when_called_back<bool>(start);
    --readers_;
    if (failure) {
        std::rethrow_exception(failure);
    }
}

// A batch and a read take turns, so neither kind can starve the other.
void session_keeper::serve_file(const std::stop_token& stop) {
    pthread_setname_np(pthread_self(), "store");

    for (std::unique_lock lock(mutex_);
         has_work_.wait(lock, stop, [this] { return handed_over_ || !reads_.empty(); }); lock.lock()) {
        auto work = std::exchange(handed_over_, std::nullopt);
        std::function<void()> read;
        if (!reads_.empty()) {
            read = std::move(reads_.front());
            reads_.pop_front();
        }
        lock.unlock();
        if (work) {
            auto result = write(*work);
            boost::asio::post(loop_, [this, changes = std::move(work->changes), result]() mutable {
                end_batch(std::move(changes), std::move(result));
            });
        }
        if (const auto now = monotonic_clock::now(); now >= next_sync_) {
            next_sync_ = now + between_syncs;
            file_.make_durable();
        }
        if (read) {
            read();
        }
    }
}

void session_keeper::end_batch(store::batch changes, outcome result) {
    is_writing_ = false;
    if (result.failure != problem_) {
        result.failure.empty() ? log::info("the store works again") : log::error("{}", result.failure);
    }
    problem_ = std::move(result.failure);
    auto waiting = std::exchange(waiting_for_current_, {});
    if (problem_.empty() && !result.renewal) {
        stored_ = changes.mark;
    } else {
        for (const auto& row : changes.sessions) {
            changed_.insert(row.id);
        }
        std::ranges::move(events_, std::back_inserter(changes.events));
        events_ = std::move(changes.events);
        gaps_.insert(gaps_.end(), changes.gaps.begin(), changes.gaps.end());
        std::ranges::move(std::exchange(waiting_for_next_, {}), std::back_inserter(waiting));
    }
    if (result.renewal) {
        refill(*result.renewal);
        // The next batch has their changes.
        waiting_for_next_ = std::exchange(waiting, {});
    }
    // Without a store, events go out unstored: a call must still be released at its limit.
    book_.events().publish_until(problem_.empty() ? stored_.last_sequence : mark_.last_sequence);
    if (has_news()) {
        write_soon();
    }
    for (const auto& resume : waiting) {
        resume(true);
    }
}

// This tries again after a failure, prunes, and stores a bookmark that moved without a row.
void session_keeper::keep_time() {
    clock_.expires_after(between_chores);
    clock_.async_wait([this](auto cancelled) {
        if (!cancelled) {
            start_batch();
            keep_time();
        }
    });
}

}  // namespace mcrelay::control
