#include "control/service/session_keeper.hpp"

#include <boost/asio/post.hpp>

#include "common/error.hpp"
#include "common/log.hpp"
#include "control/store/records.hpp"

namespace mcrelay::control {
namespace {

constexpr std::chrono::seconds between_chores{1};
// It happens with the next chores, so a power cut loses five seconds at most.
constexpr milliseconds between_syncs{3500};
constexpr std::size_t most_readers = 16;
// The reply then stays under the 4 MiB that gRPC clients take by default.
constexpr std::size_t largest_usage_page = 1U << 20U;

template <typename Time>
std::int64_t unix_time_of(Time time) {
    return std::chrono::floor<std::chrono::seconds>(time.time_since_epoch()).count();
}

std::string layout_of(const config& settings) {
    auto text = fmt::format("ports {}-{};", settings.media.first_port, settings.media.last_port);
    for (const auto& interface : settings.interfaces) {
        for (const auto& prefix : interface.addresses) {
            text += " " + prefix.address.to_string();
        }
        text += ";";
    }
    return text;
}

}  // namespace

session_keeper::session_keeper(boost::asio::io_context& loop, const config& settings, session_book& book)
    : loop_(loop),
      settings_(settings),
      book_(book),
      file_(settings.state_dir),
      clock_(loop),
      retention_ms_(settings.retention_ms) {
    book_.on_change([this](session_id id) {
        changed_.insert(id);
        write_soon();
    });
    restore();
    // A full disk must not keep the live calls from their events and deletes.
    auto changes = collect();
    auto failure = write(changes);
    end_batch(std::move(changes), std::move(failure));
    writer_ = std::jthread([this](const std::stop_token& stop) { serve_file(stop); });
    keep_time();
}

session_keeper::~session_keeper() {
    writer_.request_stop();
    writer_.join();
}

void session_keeper::restore() {
    auto& log = book_.events();
    const auto fresh_sequence = log.last_sequence();
    stored_ = mark_ = file_.read_bookmark().value_or(store::bookmark{.last_sequence = fresh_sequence});
    file_.read_events_after(mark_.last_sequence - std::min(mark_.last_sequence, event_log::capacity),
                            [&](std::string_view record) { log.restore(store::decode_event(record)); });
    // Consumers may have seen numbers that were never stored, and must not resume from those.
    if (!file_.was_in_step()) {
        mark_.last_sequence = std::max(mark_.last_sequence, fresh_sequence);
    }
    log.go_on_after(mark_.last_sequence);
    log.hold_until_published([this](const logged_event& event) { note_event(event); });

    // An interface that was added at the end leaves the others their numbers.
    const auto layout = layout_of(settings_);
    const bool keeps_addresses = layout.starts_with(std::exchange(mark_.layout, layout));
    std::size_t count = 0;
    file_.read_sessions([&](std::string_view record) {
        auto [current, usage] = store::decode_session(record);
        if (keeps_addresses) {
            book_.restore(std::move(current), usage);
        } else if (mark_.role.node != 0 && !mark_.role.is_active) {
            // It is the other node's to end.
            changed_.insert(current.id);
        } else {
            book_.write_off(current, usage, end_reason::dataplane_lost);
        }
        ++count;
    });
    if (count > 0 && !keeps_addresses) {
        log::warning("gave up {} stored sessions, since the addresses or ports have changed", count);
    } else if (count > 0) {
        log::info("restored {} sessions", count);
    }
}

void session_keeper::note_event(const logged_event& event) {
    const bool is_usage_record = event.type == event_type::ended;
    mark_.last_sequence = event.sequence;
    // While the disk is full no session starts, which bounds all but the events that can repeat.
    if (event.type < event_type::delivery_failed || events_.size() < event_log::capacity) {
        events_.push_back({event.sequence, unix_time_of(event.time), is_usage_record, store::encode(event)});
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

store::batch session_keeper::collect() {
    has_new_role_ = false;
    store::batch changes{.events = std::exchange(events_, {}), .mark = mark_};
    for (const auto id : std::exchange(changed_, {})) {
        const session* current = book_.find(id);
        changes.sessions.push_back(
            {id, current == nullptr ? "" : store::encode(*current, book_.usage_of(id))});
    }
    return changes;
}

void session_keeper::start_batch() {
    if (std::exchange(is_writing_, true)) {
        return;
    }
    waiting_for_current_ = std::exchange(waiting_for_next_, {});
    auto changes = collect();
    {
        const std::scoped_lock lock(mutex_);
        handed_over_ = std::move(changes);
    }
    has_work_.notify_one();
}

// Pruning comes first, since it is what can make room on a full disk.
std::string session_keeper::write(const store::batch& changes) {
    try {
        if (const auto now = monotonic_clock::now(); now >= next_pruning_) {
            next_pruning_ = now + between_chores;
            const auto kept = milliseconds(std::min(retention_ms_.load(), 10 * longest_time_ms));
            const auto last = changes.mark.last_sequence;
            file_.prune(last - std::min(last, event_log::capacity),
                        unix_time_of(std::chrono::system_clock::now() - kept));
        }
        file_.write(changes);
        file_.note_in_step(true);
        return {};
    } catch (const error& refusal) {
        file_.note_in_step(false);
        return fmt::format("cannot store sessions: {}", refusal.what());
    }
}

usage_page session_keeper::read_page(const usage_query& query) {
    usage_page page;
    std::size_t size = 0;
    const store::usage_range range{query.after_sequence, unix_time_of(query.since),
                                   unix_time_of(query.until)};
    page.last = file_.read_usage(range, [&](std::string_view record) {
        auto ending = store::decode_event(record);
        if (const auto time = std::chrono::floor<milliseconds>(ending.time);
            time >= query.since && time < query.until) {
            page.endings.push_back(std::move(ending));
            size += record.size();
        }
        return page.endings.size() < query.most && size < largest_usage_page;
    });
    return page;
}

awaitable<usage_page> session_keeper::read_usage(usage_query query) {
    if (readers_ == most_readers) {
        fail(error_kind::no_capacity, "{} requests for usage records are in progress", most_readers);
    }
    ++readers_;
    usage_page page;
    std::exception_ptr failure;
    const auto start = [&](waiter resume) {
        const std::scoped_lock lock(mutex_);
        reads_.emplace_back([&, resume = std::move(resume)]() mutable {
            try {
                page = read_page(query);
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
    co_return page;
}

// A batch and a read take turns, so neither kind can starve the other.
void session_keeper::serve_file(const std::stop_token& stop) {
    pthread_setname_np(pthread_self(), "store");

    for (std::unique_lock lock(mutex_);
         has_work_.wait(lock, stop, [this] { return handed_over_ || !reads_.empty(); }); lock.lock()) {
        auto changes = std::exchange(handed_over_, std::nullopt);
        std::function<void()> read;
        if (!reads_.empty()) {
            read = std::move(reads_.front());
            reads_.pop_front();
        }
        lock.unlock();
        if (changes) {
            const auto failure = write(*changes);
            boost::asio::post(loop_, [this, changes = std::move(*changes), failure]() mutable {
                end_batch(std::move(changes), failure);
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

void session_keeper::end_batch(store::batch changes, std::string failure) {
    is_writing_ = false;
    if (failure != problem_) {
        failure.empty() ? log::info("the store works again") : log::error("{}", failure);
    }
    problem_ = std::move(failure);
    auto waiting = std::exchange(waiting_for_current_, {});
    if (problem_.empty()) {
        stored_ = changes.mark;
    } else {
        for (const auto& row : changes.sessions) {
            changed_.insert(row.id);
        }
        std::ranges::move(events_, std::back_inserter(changes.events));
        events_ = std::move(changes.events);
        std::ranges::move(std::exchange(waiting_for_next_, {}), std::back_inserter(waiting));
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
