#pragma once

#include <functional>
#include <string>
#include <string_view>

#include "control/ng/replies.hpp"
#include "control/ng/request.hpp"
#include "control/ng/server.hpp"
#include "control/service/recent.hpp"
#include "control/service/relay.hpp"

namespace mcrelay::control::ng {

// Turns a request's bytes into its reply's, whichever socket they came by.
class commands {
public:
    commands(relay& core, request_observer observer);

    // A refusal is a reply too. Only a message that is itself a reply gets none, which is empty.
    awaitable<std::string> serve(std::string bytes);

private:
    using reply = bencode::dictionary;

    awaitable<reply> carry_out(request& asked);
    awaitable<negotiation_reply> start_negotiation(request& asked);
    awaitable<session_view> start_partial_ending(const request& asked);
    awaitable<reply> negotiate(request& asked);
    awaitable<reply> query(request& asked);
    awaitable<reply> remove(const request& asked);
    awaitable<reply> set_gates(const request& asked);
    void note_offerer(const session_view& view, const std::string& tag);
    reply refuse(const error& failure, const request& asked, std::string_view call_id);

    relay& core_;
    request_observer observer_;
    recent<refusal> refusals_;
    // By session id, where the latest answer was to the callee's offer. The query that follows it needs
    // the callee's key, and its tags cannot say so, since they come in either order.
    recent<side> offerers_;
    std::size_t in_progress_ = 0;
};

}  // namespace mcrelay::control::ng
