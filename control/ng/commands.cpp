#include "control/ng/commands.hpp"

#include <array>

#include <fmt/format.h>

#include "common/error.hpp"
#include "common/log.hpp"
#include "common/text.hpp"

namespace mcrelay::control::ng {
namespace {

constexpr std::size_t most_requests_at_once = 1024;
constexpr std::chrono::seconds memory_lifetime{30};
constexpr std::size_t memory_budget = 8U << 20U;
// So that one request cannot push out thousands of other calls' refusals.
constexpr std::size_t longest_remembered_call_id = 1024;

// Answering one could start an endless exchange with another server.
bool is_reply(const bencode::value& message) {
    return message.find("result") != nullptr && message.find("command") == nullptr;
}

bool ends_a_part(const request& asked) {
    return asked.action == variant::roll_back || asked.action == variant::remove_member ||
           asked.action == variant::detach;
}

bool only_reads(const request& asked) {
    return asked.verb == command::query && asked.action == variant::plain && !asked.has_limits &&
           !asked.offer.priority;
}

// An answer, a leg or an existing group is of no use to another relay.
bool another_relay_could_serve(const request& asked) {
    return asked.verb == command::offer && asked.action != variant::attach &&
           (asked.action != variant::add_member || asked.offer.starts_group);
}

awaitable<bencode::dictionary> pong() {
    co_return bencode::dictionary().add("result", "pong");
}

}  // namespace

commands::commands(relay& core, request_observer observer)
    : core_(core),
      observer_(std::move(observer)),
      refusals_(memory_lifetime, memory_budget),
      offerers_(memory_lifetime, memory_budget) {}

awaitable<std::string> commands::serve(std::string bytes) {
    const auto began = monotonic_clock::now();
    request asked;
    bencode::value message;
    reply answer;
    std::optional<error> failure;
    ++in_progress_;
    try {
        message = bencode::parse(bytes);
        if (is_reply(message)) {
            --in_progress_;
            co_return std::string();
        }
        asked.verb = command_of(message);
        asked = decode(message);
        answer = co_await carry_out(asked);
    } catch (const error& refused) {
        failure = refused;
    } catch (const std::exception& fault) {
        log::error("an ng request failed unexpectedly: {}", fault.what());
        failure.emplace(error_kind::system, fault.what());
    }
    --in_progress_;
    if (failure) {
        answer = refuse(*failure, asked, call_id_of(message));
    }
    observer_(method_of(asked.verb), failure ? status_name(failure->kind()) : "ok",
              monotonic_clock::now() - began);
    co_return answer.encoded();
}

commands::reply commands::refuse(const error& failure, const request& asked, std::string_view call_id) {
    log::debug("{} failed: {}", method_of(asked.verb), loggable(failure));
    const refusal refused{printable(failure.what()), sip_refusal_for(failure)};
    if (!only_reads(asked) && !call_id.empty() && call_id.size() <= longest_remembered_call_id) {
        refusals_.put(std::string(call_id), refused, refused.cause.size() + refused.sip.warning.size(),
                      monotonic_clock::now());
    }
    const bool is_load =
        failure.kind() == error_kind::no_capacity || failure.kind() == error_kind::unavailable;
    return is_load && another_relay_could_serve(asked) ? failover_reply(refused, asked.knows_load_limit)
                                                       : error_reply(refused);
}

awaitable<commands::reply> commands::carry_out(request& asked) {
    if (asked.verb != command::ping && in_progress_ > most_requests_at_once) {
        fail(error_kind::no_capacity, "over {} requests are in progress", most_requests_at_once);
    }
    switch (asked.verb) {
    case command::offer:
    case command::answer:
        return negotiate(asked);
    case command::query:
        return query(asked);
    case command::remove:
        return remove(asked);
    case command::block:
    case command::unblock:
        return set_gates(asked);
    default:
        return pong();
    }
}

awaitable<negotiation_reply> commands::start_negotiation(request& asked) {
    auto& offer = asked.offer;
    negotiation_request& common = offer;
    if (asked.verb == command::answer) {
        const auto source = offer.answerer.signalling_address;
        common.user = std::move(offer.answerer.user);
        return core_.answer({std::move(common), asked.gre_key, asked.relay_gre_key, asked.is_final, source});
    }
    const bool starts_group = offer.starts_group;
    common.user = offer.offerer.user;
    switch (asked.action) {
    case variant::pre_establish:
        return core_.pre_establish(std::move(common));
    case variant::add_member:
        return core_.add_member({std::move(common), asked.member, starts_group});
    case variant::attach:
        return core_.attach({std::move(common), asked.leg, asked.member, starts_group});
    default:
        return core_.offer(std::move(offer));
    }
}

awaitable<commands::reply> commands::negotiate(request& asked) {
    const auto offerer_tag = asked.offer.ref.from_tag;
    const auto result = co_await start_negotiation(asked);
    if (asked.verb == command::answer) {
        note_offerer(result.view, offerer_tag);
    }
    refusals_.erase(result.view.names.call_id);
    auto answer = ok_reply();
    answer.add("sdp", result.body);
    if (result.relay_gre_key) {
        answer.add("relay-gre-key", std::to_string(*result.relay_gre_key));
    }
    if (!result.notices.empty()) {
        answer.add("warning", fmt::to_string(fmt::join(result.notices, "; ")));
    }
    co_return answer;
}

void commands::note_offerer(const session_view& view, const std::string& tag) {
    if (tag.empty() || tag == view.names.from_tag) {
        offerers_.erase(std::to_string(view.id));
    } else {
        offerers_.put(std::to_string(view.id), callee, 0, monotonic_clock::now());
    }
}

awaitable<session_view> commands::start_partial_ending(const request& asked) {
    if (asked.action == variant::remove_member) {
        return core_.remove_member(asked.offer.ref, asked.member);
    }
    return asked.action == variant::detach ? core_.detach(asked.offer.ref) : core_.roll_back(asked.offer.ref);
}

awaitable<commands::reply> commands::query(request& asked) {
    if (asked.action == variant::attach) {
        co_return co_await negotiate(asked);
    }
    if (ends_a_part(asked)) {
        co_return co_await remove(asked);
    }
    const auto& ref = asked.offer.ref;
    if (asked.offer.priority || asked.has_limits) {
        co_await core_.set_terms(ref, asked.offer.limits, asked.offer.priority);
    }
    auto answer = ok_reply();
    try {
        const auto view = co_await core_.show(ref);
        const auto* offerer = offerers_.find(std::to_string(view.id), monotonic_clock::now());
        answer = session_reply(view, ref, offerer == nullptr ? caller : *offerer);
    } catch (const error&) {
        if (refusals_.find(ref.call_id, monotonic_clock::now()) == nullptr) {
            throw;
        }
    }
    if (const auto* refused = refusals_.find(ref.call_id, monotonic_clock::now())) {
        answer.add("refusal", refused->cause);
        add_sip_refusal(answer, refused->sip);
    }
    co_return answer;
}

awaitable<commands::reply> commands::remove(const request& asked) {
    const auto& ref = asked.offer.ref;
    try {
        if (ends_a_part(asked)) {
            const auto view = co_await start_partial_ending(asked);
            co_return session_reply(view, ref);
        }
        const auto views = co_await core_.remove(ref);
        auto answer = session_reply(views.back(), ref);
        if (views.back().usage_pending) {
            answer.add("warning", "the dataplane is away, so the usage may be too low; the record follows");
        }
        co_return answer;
    } catch (const error& failure) {
        if (failure.kind() != error_kind::not_found) {
            throw;
        }
        // As rtpengine does. A script deletes whenever a call fails, and Kamailio logs each error.
        co_return ok_reply().add("warning", printable(failure.what()));
    }
}

awaitable<commands::reply> commands::set_gates(const request& asked) {
    const auto& ref = asked.offer.ref;
    per_side<std::optional<bool>> closed;
    closed.fill(asked.verb == command::block);
    if (!ref.from_tag.empty()) {
        const auto view = co_await core_.show(ref);
        closed[view.names.from_tag == ref.from_tag ? callee : caller].reset();
    }
    co_await core_.set_gates(ref, closed);
    co_return ok_reply();
}

}  // namespace mcrelay::control::ng
