#pragma once

#include <boost/asio/steady_timer.hpp>

#include "control/service/results.hpp"
#include "control/standby/follower.hpp"
#include "control/standby/mirror.hpp"

namespace mcrelay::control::standby {

// One node of a pair. It is active or a standby because it was told so, except that it stands down when
// Redis shows a later promotion. Nothing that a call needs waits for Redis.
class node_role {
public:
    node_role(boost::asio::io_context& loop, const config& settings, session_book& book,
              session_keeper& keeper, dataplane_link& dataplane, follower::busy_test is_busy);

    // One at a time.
    awaitable<void> promote();
    awaitable<void> demote();

    [[nodiscard]] pair_state state() const;

private:
    awaitable<void> run();
    // Each returns how long to pause.
    awaitable<milliseconds> lead();
    awaitable<milliseconds> follow();
    awaitable<void> settle(bool is_dataplane_standby);
    awaitable<void> stand_down();
    void stop_leading();
    awaitable<void> hurry_until(const std::function<bool()>& is_done, milliseconds longest);
    void set_problem(std::string problem);

    store::pair_mark& role_;
    shared_store redis_;
    node_parts parts_;
    mirror mirror_;
    follower follower_;
    boost::asio::steady_timer pause_;
    bool needs_proof_to_resume_;
    bool is_hurried_ = false;
    // It has been demoted, and writes what is left.
    bool is_leaving_ = false;
    bool is_fenced_ = false;
    std::string problem_;
    // When the last attempt began that found Redis held by this node, had read all of it, or failed.
    instant held_at_;
    instant read_at_;
    instant failed_at_;
};

}  // namespace mcrelay::control::standby
