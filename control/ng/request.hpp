#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "control/ng/bencode.hpp"
#include "control/session/requests.hpp"

namespace mcrelay::control::ng {

enum class command : std::uint8_t { ping, offer, answer, query, remove, block, unblock, unknown };

// What flags make a command do in place of its usual work.
enum class variant : std::uint8_t {
    plain,
    pre_establish,
    add_member,
    attach,
    roll_back,
    remove_member,
    detach
};

struct request {
    command verb = command::unknown;
    variant action = variant::plain;
    // Also holds what other commands share with an offer: the names, body, limits and priority.
    offer_request offer;
    std::optional<std::uint32_t> gre_key;
    std::optional<std::uint32_t> relay_gre_key;
    std::string member;
    session_ref leg;
    bool is_final = false;
    bool has_limits = false;
    bool knows_load_limit = false;
};

// These two never throw, so that even a refused request can be counted and remembered.
command command_of(const bencode::value& message);
std::string call_id_of(const bencode::value& message);

// As metrics show it: "ng.offer".
std::string_view method_of(command verb);

request decode(const bencode::value& message);

}  // namespace mcrelay::control::ng
