#include "control/service/relay.hpp"

#include <algorithm>

#include <boost/asio/co_spawn.hpp>

#include "common/error.hpp"
#include "common/random.hpp"
#include "control/body/message.hpp"
#include "control/service/naming.hpp"
#include "control/session/branches.hpp"
#include "control/session/priority.hpp"

namespace mcrelay::control {
namespace {

namespace asio = boost::asio;

constexpr milliseconds between_timer_runs{50};

}  // namespace

relay::relay(asio::io_context& loop, config& settings)
    : settings_(settings),
      started_(monotonic_clock::now()),
      book_(settings, {monotonic_clock::now, std::chrono::system_clock::now, random_number<std::uint32_t>}),
      keeper_(loop, settings, book_),
      dataplane_(loop, settings, book_, keeper_),
      turns_(loop) {
    if (settings.redis) {
        role_.emplace(loop, settings, book_, keeper_, dataplane_,
                      std::bind_front(&call_turns::is_taken, &turns_));
    }
    asio::co_spawn(loop, run_timers(),
                   [](const std::exception_ptr& failure) { std::rethrow_exception(failure); });
}

awaitable<void> relay::run_timers() {
    asio::steady_timer timer(co_await asio::this_coro::executor);
    for (;;) {
        book_.run_timers([this](const std::string& call_id) { return turns_.is_taken(call_id); });
        timer.expires_after(between_timer_runs);
        co_await timer.async_wait(asio::use_awaitable);
    }
}

awaitable<std::optional<interface_index>> relay::route_to(std::optional<ip_address> address) {
    if (!address || settings_.interfaces.size() == 1) {
        co_return std::nullopt;
    }
    if (const auto own = book_.locals().find_named(*address)) {
        co_return book_.locals()[*own].interface;
    }
    co_return co_await dataplane_.route_to(*address);
}

awaitable<std::string> relay::fingerprint_if(bool is_needed) {
    if (!is_needed) {
        co_return std::string();
    }
    co_return co_await dataplane_.read_fingerprint();
}

awaitable<void> relay::end(session_id id) {
    book_.require_active();
    if (const session* current = book_.find(id); current != nullptr && current->is_answered()) {
        try {
            co_await dataplane_.remove(id);
        } catch (const error&) {
            if (dataplane_.problem().empty()) {
                throw;
            }
            // The SIP side will not send its BYE again.
            book_.close(id, end_reason::deleted);
            co_return;
        }
    }
    book_.end(id, end_reason::deleted);
}

// Like a delete, the end of a fork, a member or an offer is told only once.
awaitable<session_view> relay::carry_out_removal(draft& change) {
    book_.require_active();
    book_.secure(change);
    const session_id id = change.next.id;
    std::optional<session_report> report;
    try {
        if (change.next.is_answered()) {
            report = co_await dataplane_.put(change.next, /*create=*/false);
        }
    } catch (const error&) {
        if (dataplane_.problem().empty() || book_.find(id) == nullptr) {
            throw;
        }
        dataplane_.defer(*book_.find(id));
    }
    const auto known = book_.find(id) == nullptr ? session_usage{} : book_.usage_of(id);
    co_return co_await commit(change, std::move(report).value_or(session_report{.usage = known}));
}

// The draft has the victim's place at once, so that no other request can take it meanwhile.
awaitable<void> relay::preempt_for(draft& change) {
    const session* victim =
        book_.choose_victim(change, [this](const std::string& call_id) { return turns_.is_taken(call_id); });
    if (victim == nullptr) {
        co_return;
    }
    const session_id id = victim->id;
    book_.give_place(change);
    book_.secure(change);
    const auto turn = co_await turns_.take(victim->call_id);
    book_.mark_preempted(id, true);
    try {
        co_await end(id);
    } catch (const error&) {
        book_.mark_preempted(id, false);
        throw;
    }
}

awaitable<session_view> relay::carry_out(draft& change) {
    book_.require_active();
    dataplane_.require_ready();
    keeper_.require_working();
    if (change.is_new && change.next.priority == priority_class::emergency) {
        co_await preempt_for(change);
    }
    book_.require_active();
    book_.secure(change);
    for (const auto& token : change.expected_tokens) {
        dataplane_.expect(token);
    }
    session_report report;
    if (change.next.is_answered()) {
        const session* before = book_.find(change.next.id);
        const bool create = change.is_new || (before != nullptr && !before->is_answered());
        report = co_await dataplane_.put(change.next, create);
    }
    co_return co_await commit(change, std::move(report));
}

awaitable<session_view> relay::commit(draft& change, session_report report) {
    const bool is_new = change.is_new;
    const session& now = book_.commit(std::move(change));
    book_.note_usage(now.id, report.usage);
    auto view = book_.view_of(now, report);
    co_await keeper_.flush();
    // The SIP side will take a new call elsewhere, and never delete it here.
    if (!keeper_.problem().empty() && is_new) {
        const auto problem = keeper_.problem();
        co_await end(view.id);
        throw error(error_kind::unavailable, problem);
    }
    if (!keeper_.problem().empty()) {
        fail(error_kind::unavailable, "the change is live, but would not survive a restart: {}",
             keeper_.problem());
    }
    co_return view;
}

awaitable<negotiation_reply> relay::offer(offer_request request) {
    const body::message message(std::move(request.body), request.content_type);
    complete_reference(request.ref, message, exchange_step::offer);
    const auto turn = co_await turns_.take(request.ref.call_id);
    routed_interfaces routed;
    if (request.offerer.interface.empty()) {
        routed.offerer = co_await route_to(media_address(message.contents()));
    }
    if (request.answerer.interface.empty()) {
        routed.answerer = co_await route_to(request.answerer.expected_address);
    }
    auto fingerprint = co_await fingerprint_if(uses_tls(message.contents()));
    auto change = book_.draft_for_offer(request.ref);
    change.fingerprint = std::move(fingerprint);
    auto result = offer_in_branch(change, request, message.contents(), routed, book_.now());
    name_users(change, message, request);
    negotiation_reply reply{.body = message.rewritten(result.edits, result.history),
                            .notices = std::move(result.notices)};
    reply.view = co_await carry_out(change);
    co_return reply;
}

awaitable<negotiation_reply> relay::answer(answer_request request) {
    const body::message message(std::move(request.body), request.content_type);
    complete_reference(request.ref, message, exchange_step::answer);
    const int status = message.sip() ? message.sip()->status : 0;
    negotiation_reply reply;
    if (status >= 300) {
        reply.body = message.rewritten({});
        reply.view = co_await roll_back(request.ref);
        co_return reply;
    }
    request.is_final = request.is_final || (status >= 200 && !message.sip()->leaves_forks_ringing);
    const auto turn = co_await turns_.take(request.ref.call_id);
    auto fingerprint = co_await fingerprint_if(uses_tls(message.contents()));
    auto change = book_.draft_for_answer(request.ref);
    change.fingerprint = std::move(fingerprint);
    const auto result = answer_in_branch(change, request, message.contents());
    name_answerer(change.next, message, request);
    reply.body = message.rewritten(result.edits, result.history);
    reply.relay_gre_key = result.relay_gre_key;
    reply.notices = result.notices;
    reply.view = co_await carry_out(change);
    co_return reply;
}

std::optional<draft> relay::rest_of(const session& current, const session_ref& ref,
                                    bool (*outlives)(draft&, const session_ref&)) {
    const auto has_it = [&](const session* each) { return has_branch(*each, ref.branch); };
    const bool is_for_another =
        !ref.branch.empty() && !has_it(&current) &&
        (ended_branches_.has(ref, book_.now()) || std::ranges::any_of(book_.matching(ref), has_it));
    if (auto change = book_.draft_of(current); is_for_another || outlives(change, ref)) {
        return change;
    }
    ended_branches_.note(current, book_.now());
    return std::nullopt;
}

awaitable<session_view> relay::roll_back(session_ref ref) {
    check_reference(ref);
    const auto turn = co_await turns_.take(ref.call_id);
    if (!book_.matching(ref).empty()) {
        const session& current = book_.only(ref);
        if (auto rest = rest_of(current, ref, outlives_rollback)) {
            co_return co_await carry_out_removal(*rest);
        }
        book_.require_active();
        book_.end(current.id, end_reason::refused);
        co_await keeper_.flush();
    }
    auto records = book_.recently_ended(ref);
    if (records.empty()) {
        fail_unknown(ref);
    }
    co_return std::move(records.back());
}

awaitable<session_view> relay::set_terms(session_ref ref, limit_changes changes,
                                         std::optional<priority_class> level) {
    check_reference(ref);
    const auto turn = co_await turns_.take(ref.call_id);
    auto change = book_.draft_of(book_.only(ref));
    if (level) {
        set_priority(change.next, *level, settings_);
    }
    set_limits(change.next, changes);
    co_return co_await carry_out(change);
}

awaitable<session_view> relay::set_gates(session_ref ref, per_side<std::optional<bool>> closed) {
    check_reference(ref);
    const auto turn = co_await turns_.take(ref.call_id);
    auto change = book_.draft_of(book_.only(ref));
    for (const side sender : both_sides) {
        change.next.gate_closed[sender] = closed[sender].value_or(change.next.gate_closed[sender]);
    }
    co_return co_await carry_out(change);
}

awaitable<std::vector<session_view>> relay::remove(session_ref ref) {
    check_reference(ref);
    const auto turn = co_await turns_.take(ref.call_id);
    std::vector<session_id> ids;
    std::ranges::transform(book_.matching(ref), std::back_inserter(ids), &session::id);
    std::vector<session_view> views;
    std::vector<session_id> ended;
    for (const auto id : ids) {
        const session* current = book_.find(id);
        if (auto rest = current == nullptr ? std::nullopt : rest_of(*current, ref, outlives_delete)) {
            views.push_back(co_await carry_out_removal(*rest));
            continue;
        }
        co_await end(id);
        ended.push_back(id);
    }
    co_await keeper_.flush();
    // A repeated request finds no session, and gets the records that the first one got.
    for (auto& record : book_.recently_ended(ref)) {
        if (ids.empty() || std::ranges::count(ended, record.id) > 0) {
            views.push_back(std::move(record));
        }
    }
    // The dataplane may yet bring the session back.
    if (views.empty() && keeper_.awaits_recovery()) {
        dataplane_.require_ready();
    }
    if (views.empty()) {
        fail_unknown(ref);
    }
    co_return views;
}

}  // namespace mcrelay::control
