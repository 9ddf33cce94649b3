#pragma once

#include "control/service/dataplane_link.hpp"
#include "control/service/session_keeper.hpp"
#include "control/standby/shared_store.hpp"

namespace mcrelay::control::standby {

// What both directions between this node and Redis work on.
struct node_parts {
    session_book& book;
    session_keeper& keeper;
    dataplane_link& dataplane;
    shared_store& redis;
};

// Terms and serials start from this, so that they rise across restarts of the nodes and of Redis.
inline std::uint64_t unix_microseconds() {
    const auto time = std::chrono::system_clock::now().time_since_epoch();
    return static_cast<std::uint64_t>(duration_cast<std::chrono::microseconds>(time).count());
}

}  // namespace mcrelay::control::standby
