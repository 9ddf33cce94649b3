#pragma once

#include <atomic>
#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <optional>
#include <set>
#include <thread>
#include <vector>

#include <boost/asio/io_context.hpp>
#include <boost/asio/steady_timer.hpp>

#include "control/service/completion.hpp"
#include "control/service/results.hpp"
#include "control/session/session_book.hpp"
#include "control/store/witness.hpp"

namespace mcrelay::control {

// Fills the book from the store, and then keeps the store in step with it. Changes are written in
// batches on a thread of their own, so a slow disk holds up only the replies that wait for it.
class session_keeper {
public:
    // Throws if the store cannot be opened or read.
    session_keeper(boost::asio::io_context& loop, const config& settings, session_book& book);
    // The loop must have stopped.
    ~session_keeper();

    // Resumes once every change so far has been written, or writing has failed.
    awaitable<void> flush();
    // Throws error_kind::unavailable while writing fails.
    void require_working() const;
    [[nodiscard]] const std::string& problem() const { return problem_; }

    // Both run on the store's thread, between batches.
    awaitable<usage_page> read_usage(usage_query query);
    awaitable<store::backup_part> read_backup(std::uint64_t token);
    // Stores the session again, with the usage that the book has now.
    void note_change(session_id id);

    // What has gone missing since the start, for the operator.
    [[nodiscard]] const std::vector<std::string>& losses() const { return losses_; }
    void note_loss(std::string loss);
    // Until the second is called, the dataplane may know more of the sessions than the book does.
    [[nodiscard]] bool awaits_recovery() const { return awaits_recovery_; }
    void note_recovered() { awaits_recovery_ = false; }

    // After the settings that it was given have changed.
    void follow_settings() { retention_ms_ = settings_.retention_ms; }

    // The dataplane's events must be kept by it until they are in the stored one.
    [[nodiscard]] const store::bookmark& stored() const { return stored_; }
    void note_dataplane_event(std::uint64_t instance, std::uint64_t sequence);

    // A change to the role is written within a second, or at once by `store_role`.
    [[nodiscard]] store::pair_mark& role() { return mark_.role; }
    awaitable<void> store_role();
    [[nodiscard]] const std::string& layout() const { return mark_.layout; }

private:
    using waiter = std::function<void(bool)>;

    struct job {
        store::batch changes;
        bool awaits_recovery = false;
    };

    struct outcome {
        std::string failure;
        // In place of writing, the file had to be replaced. It says whether every usage record was saved.
        std::optional<bool> renewal;
    };

    void restore();
    void refill(bool has_every_record);
    void note_event(const logged_event& event);
    [[nodiscard]] bool has_news() const {
        return !changed_.empty() || !events_.empty() || !gaps_.empty() || has_new_role_;
    }
    void write_soon();
    job collect();
    void start_batch();
    void end_batch(store::batch changes, outcome result);
    outcome write(const job& work);
    awaitable<void> read_file(const std::function<void()>& read);
    void serve_file(const std::stop_token& stop);
    void keep_time();

    boost::asio::io_context& loop_;
    const config& settings_;
    session_book& book_;
    store::witness witness_;
    store::database file_;
    store::bookmark mark_;
    store::bookmark stored_;
    std::set<session_id> changed_;
    std::vector<store::event_row> events_;
    std::vector<store::gap> gaps_;
    std::vector<waiter> waiting_for_next_;
    std::vector<waiter> waiting_for_current_;
    std::string problem_;
    std::vector<std::string> losses_;
    bool awaits_recovery_ = false;
    bool is_due_ = false;
    bool has_new_role_ = false;
    bool is_writing_ = false;
    boost::asio::steady_timer clock_;

    std::size_t readers_ = 0;

    // The store's thread reads nothing of the settings, which a reload changes on the loop.
    std::atomic<std::uint64_t> retention_ms_;
    // That thread's own.
    instant next_pruning_;
    instant next_sync_;
    std::mutex mutex_;
    std::condition_variable_any has_work_;
    std::optional<job> handed_over_;
    std::deque<std::function<void()>> reads_;
    std::jthread writer_;
};

}  // namespace mcrelay::control
