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

}  // namespace mcrelay::control::standby
