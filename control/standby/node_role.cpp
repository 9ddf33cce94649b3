#include "control/standby/node_role.hpp"

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/redirect_error.hpp>

#include "common/error.hpp"
#include "common/log.hpp"
#include "common/random.hpp"

namespace mcrelay::control::standby {
namespace {

constexpr milliseconds between_writes{10};
constexpr milliseconds between_reads{20};
constexpr milliseconds between_attempts{200};
constexpr milliseconds longest_last_read{25};
constexpr milliseconds longest_last_write{500};
constexpr std::chrono::seconds longest_lag{1};
// For a node that starts active without a promotion. It gives way to any holder.
constexpr std::uint64_t first_term = 1;

}  // namespace

node_role::node_role(boost::asio::io_context& loop, const config& settings, session_book& book,
                     session_keeper& keeper, dataplane_link& dataplane, follower::busy_test is_busy)
    : role_(keeper.role()),
      redis_(loop, settings.redis.value()),
      parts_{book, keeper, dataplane, redis_},
      mirror_(parts_),
      follower_(parts_, address_plan::of(settings), std::move(is_busy)),
      pause_(loop),
      needs_proof_to_resume_(settings.starts_as_standby) {
    if (role_.node == 0) {
        role_ = {.node = random_number<std::uint64_t>() >> 1U | 1U,
                 .term = first_term,
                 .is_active = !settings.starts_as_standby,
                 .last_made = book.newest_id()};
    }
    if (!role_.is_active) {
        book.stand_by();
    } else if (role_.position.term < role_.term) {
        follower_.resume_merging();
    }
    book.on_change([this](session_id id) {
        follower_.note_change(id);
        if (role_.is_active || is_leaving_) {
            mirror_.note_change(id);
        }
    });
    dataplane.before_rules([this](bool is_standby) { return settle(is_standby); });
    boost::asio::co_spawn(loop, run(),
                          [](const std::exception_ptr& failure) { std::rethrow_exception(failure); });
}

awaitable<void> node_role::run() {
    // Otherwise a crash could leave Redis held under a number that this node has forgotten.
    co_await parts_.keeper.store_role();
    for (;;) {
        const auto began = monotonic_clock::now();
        milliseconds pause = between_attempts;
        try {
            if (role_.is_active || is_leaving_) {
                pause = co_await lead();
            } else {
                pause = co_await follow();
            }
        } catch (const error& failure) {
            failed_at_ = began;
            set_problem(failure.what());
            if (is_leaving_) {
                stop_leading();
            }
        }
        boost::system::error_code cancelled;
        pause_.expires_after(is_hurried_ && failed_at_ != began ? milliseconds(0) : pause);
        co_await pause_.async_wait(boost::asio::redirect_error(boost::asio::use_awaitable, cancelled));
    }
}

awaitable<milliseconds> node_role::lead() {
    const auto began = monotonic_clock::now();
    if (!mirror_.is_due(began) && !is_hurried_ && !follower_.is_merging() && problem_.empty()) {
        co_return between_writes;
    }
    const auto found = co_await redis_.watch();
    const holder self{role_.term, role_.node};
    if (!role_.is_active && (!is_leaving_ || found.held_by != self || follower_.is_merging())) {
        stop_leading();
    } else if (found.held_by.term < self.term) {
        co_await redis_.claim(self);
    } else if (found.held_by != self) {
        log::warning("another node has been promoted, so this one stands by");
        is_fenced_ = true;
        co_await stand_down();
    } else if (follower_.is_merging()) {
        held_at_ = began;
        if (!parts_.dataplane.problem().empty()) {
            co_return between_writes;
        }
        const bool has_all = co_await follower_.read();
        if (has_all && role_.is_active) {
            follower_.end_merging(/*stays_active=*/true);
        }
    } else {
        held_at_ = began;
        co_await mirror_.write(found);
        set_problem("");
        co_return mirror_.has_backlog() ? milliseconds(0) : between_writes;
    }
    co_return milliseconds(0);
}

awaitable<milliseconds> node_role::follow() {
    const auto began = monotonic_clock::now();
    if (!parts_.dataplane.problem().empty()) {
        co_return between_reads;
    }
    const bool has_all = co_await follower_.read();
    if (!has_all) {
        co_return milliseconds(0);
    }
    read_at_ = began;
    set_problem(follower_.problem());
    co_return between_reads;
}

// A dataplane that has just started must not forward before Redis was asked who is active.
awaitable<void> node_role::settle(bool is_dataplane_standby) {
    mirror_.start_again();
    follower_.start_again();
    const bool needs_proof = std::exchange(needs_proof_to_resume_, false);
    if (!role_.is_active || !is_dataplane_standby) {
        co_return;
    }
    const auto now = monotonic_clock::now();
    const std::function is_known = [&] { return !role_.is_active || std::max(held_at_, failed_at_) >= now; };
    co_await hurry_until(is_known, redis_client::longest_wait);
    if (role_.is_active && held_at_ < now && needs_proof) {
        log::warning("Redis cannot confirm that this node is still the active one, so it stands by");
        is_fenced_ = true;
        co_await stand_down();
    }
}

awaitable<void> node_role::hurry_until(const std::function<bool()>& is_done, milliseconds longest) {
    boost::asio::steady_timer timer(pause_.get_executor());
    is_hurried_ = true;
    pause_.cancel();
    for (const auto end = monotonic_clock::now() + longest; !is_done() && monotonic_clock::now() < end;) {
        timer.expires_after(std::chrono::microseconds(500));
        co_await timer.async_wait(boost::asio::use_awaitable);
    }
    is_hurried_ = false;
}

awaitable<void> node_role::promote() {
    parts_.dataplane.require_ready();
    if (const auto now = monotonic_clock::now(); !role_.is_active && !is_leaving_ && problem_.empty()) {
        const std::function has_read = [&] { return std::max(read_at_, failed_at_) >= now; };
        co_await hurry_until(has_read, longest_last_read);
    }
    role_.term = std::max(
        {unix_microseconds(), role_.term + 1, role_.position.term + 1, follower_.highest_term() + 1});
    if (!role_.is_active && role_.last_made == 0) {
        role_.made_after = role_.term;
    }
    role_.is_active = true;
    is_leaving_ = is_fenced_ = false;
    parts_.book.take_over(role_.term);
    follower_.begin_merging();
    mirror_.start_again();
    log::info("promoted, with {} sessions", parts_.book.size());
    co_await parts_.dataplane.send_role();
    co_await parts_.keeper.store_role();
}

awaitable<void> node_role::demote() {
    is_fenced_ = false;
    if (role_.is_active) {
        log::info("demoted");
        is_leaving_ = true;
        co_await stand_down();
        // Nothing counts any more, so the other node can start from the exact usage.
        const auto now = monotonic_clock::now();
        mirror_.hurry();
        const std::function has_written = [&] { return !is_leaving_ || mirror_.written_until() >= now; };
        co_await hurry_until(has_written, longest_last_write);
        stop_leading();
    }
    // A dataplane that is away comes back silent. One that refuses may still be forwarding.
    try {
        co_await parts_.dataplane.send_role();
    } catch (const error& failure) {
        if (failure.kind() != error_kind::unavailable) {
            fail(failure.kind(), "the dataplane refuses to stand by, so restart it: {}", failure.what());
        }
    }
}

awaitable<void> node_role::stand_down() {
    role_.is_active = false;
    role_.last_made = parts_.book.newest_id();
    parts_.book.stand_by();
    follower_.start_again();
    if (!is_leaving_) {
        stop_leading();
    }
    try {
        co_await parts_.dataplane.send_role();
    } catch (const error& failure) {
        log::warning("cannot tell the dataplane to stand by: {}", failure.what());
    }
    co_await parts_.keeper.store_role();
}

void node_role::stop_leading() {
    is_leaving_ = false;
    if (follower_.is_merging()) {
        follower_.end_merging(/*stays_active=*/false);
    }
}

void node_role::set_problem(std::string problem) {
    if (problem != problem_) {
        problem.empty() ? log::info("Redis is in step again") : log::warning("Redis: {}", problem);
    }
    problem_ = std::move(problem);
}

pair_state node_role::state() const {
    const auto until = role_.is_active ? mirror_.written_until() : read_at_;
    const auto now = monotonic_clock::now();
    const bool lags = now - until > longest_lag;
    return {.is_fenced = is_fenced_,
            .is_other_active = !role_.is_active && now - follower_.heard_at() <= longest_lag,
            .problem = !problem_.empty() ? problem_
                       : lags            ? "it is over a second behind"
                                         : ""};
}

}  // namespace mcrelay::control::standby
