#include "control/service/dataplane_link.hpp"

#include <boost/asio/co_spawn.hpp>

#include "common/drain_mark.hpp"
#include "common/error.hpp"
#include "common/link/channel.hpp"
#include "common/link/codec.hpp"
#include "common/log.hpp"
#include "control/service/lost_sessions.hpp"
#include "control/service/session_keeper.hpp"

namespace mcrelay::control {
namespace {

namespace asio = boost::asio;

constexpr milliseconds between_checks{50};
constexpr std::chrono::seconds longest_silence{10};
constexpr std::size_t sessions_in_flight = 512;

link::Request put_request(const session& current, const session_rules& rules) {
    link::Request request;
    link::encode(rules, *request.mutable_put()->mutable_rules());
    request.mutable_put()->set_copy(copy_of(current));
    return request;
}

error_kind error_kind_of(const link::Failure& failure) {
    return static_cast<error_kind>(std::min(failure.kind(), static_cast<std::uint32_t>(error_kind::system)));
}

}  // namespace

dataplane_link::dataplane_link(asio::io_context& loop, const config& settings, session_book& book,
                               session_keeper& keeper)
    : loop_(loop),
      settings_(settings),
      book_(book),
      keeper_(keeper),
      instance_(keeper.stored().dataplane_instance),
      last_event_(keeper.stored().dataplane_event) {
    book_.set_draining(is_marked_draining(settings_.run_dir));
    asio::co_spawn(loop_, keep_connected(),
                   [](const std::exception_ptr& failure) { std::rethrow_exception(failure); });
}

awaitable<void> dataplane_link::keep_connected() {
    asio::steady_timer timer(loop_);
    for (bool connecting = false;;) {
        if (!channel_ && !std::exchange(connecting, true)) {
            asio::co_spawn(loop_, connect(),
                           [&connecting](const std::exception_ptr&) { connecting = false; });
        } else if (channel_ && !pending_.empty() &&
                   monotonic_clock::now() - pending_.begin()->second.sent_at > longest_silence) {
            std::shared_ptr(channel_)->close(
                fmt::format("it did not answer within {} s", longest_silence.count()));
        } else if (const auto& stored = keeper_.stored(); problem_.empty() &&
                                                          stored.dataplane_instance == instance_ &&
                                                          stored.dataplane_event != last_acknowledged_) {
            link::Request request;
            request.set_acknowledge(last_acknowledged_ = stored.dataplane_event);
            channel_->send(request);
        }
        timer.expires_after(between_checks);
        co_await timer.async_wait(asio::use_awaitable);
    }
}

awaitable<void> dataplane_link::connect() {
    link::channel::socket socket(loop_);
    try {
        const link::channel::socket::endpoint_type endpoint(settings_.dataplane_socket());
        co_await socket.async_connect(endpoint, asio::use_awaitable);
    } catch (const boost::system::system_error& failure) {
        set_problem(fmt::format("the dataplane is not on {}: {}", settings_.dataplane_socket(),
                                failure.code().message()));
        co_return;
    }
    channel_ = std::make_shared<link::channel>(std::move(socket));
    channel_->start([this](std::string_view bytes) { receive(bytes); },
                    [this](const std::string& cause) { disconnected(cause); });
    try {
        link::Request hello;
        hello.mutable_hello()->set_version(link::protocol_version);
        hello.mutable_hello()->set_settings(link::shared_settings(settings_));
        held_events_.emplace();
        const auto reply = co_await ask(std::move(hello));
        if (std::exchange(instance_, reply.instance()) != reply.instance()) {
            last_event_ = last_acknowledged_ = 0;
        }
        book_.set_draining(is_marked_draining(settings_.run_dir));
        co_await take_stock(reply);
        for (const auto held = std::exchange(held_events_, std::nullopt); const auto& event : held.value()) {
            note(event);
        }
        if (settle_role_) {
            co_await settle_role_(reply.is_standby());
        }
        if (settle_role_ || reply.is_standby()) {
            co_await send_role();
        }
        co_await restate_sessions();
        problem_.clear();
        log::info("the dataplane is connected");
    } catch (const error& failure) {
        // A dataplane that refuses stays connected, so that it is not asked again until it restarts.
        set_problem(failure.what());
    }
}

// Finds what either daemon has lost, before the dataplane's events need their sessions.
awaitable<void> dataplane_link::take_stock(const link::Reply& greeting) {
    if (greeting.has_lost_usage() && !book_.is_standby() && book_.has_answered_sessions()) {
        keeper_.note_loss(
            "the dataplane found neither its ledger nor its checkpoint, so the usage of the sessions that "
            "were live may be too low");
    }
    if (keeper_.awaits_recovery() && greeting.has_every_session()) {
        session_copies copies;
        for (std::optional<session_id> after; after != 0U;) {
            link::Request request;
            request.set_read_copies_after(after.value_or(0));
            const auto reply = co_await ask(std::move(request));
            copies.insert(reply.copies().sessions().begin(), reply.copies().sessions().end());
            after = reply.copies().more_after();
        }
        if (auto summary = recover_sessions(book_, copies, !book_.is_standby() && !greeting.is_standby());
            !summary.empty()) {
            keeper_.note_loss("the store was out of date; " + summary);
        }
    }
    keeper_.note_recovered();
}

// Pre-established legs come first, since their communications refer to them.
awaitable<void> dataplane_link::restate_sessions() {
    require_channel();
    for (const bool legs : {true, false}) {
        for (auto ids = book_.ids_after(0, sessions_in_flight); !ids.empty();
             ids = book_.ids_after(ids.back(), sessions_in_flight)) {
            for (const auto id : ids) {
                const auto& current = *book_.find(id);
                if (current.is_answered() && (kind_of(current) == session_kind::pre_established) == legs) {
                    const auto before = deferred_.find(id);
                    restate(current, before == deferred_.end() ? book_.rules_for(current) : before->second,
                            std::bind_front(&dataplane_link::give_up_on, this, id));
                }
            }
            // Both daemons work at once, with a bound on what waits between them.
            while (pending_.size() > 2 * sessions_in_flight) {
                co_await when_called_back<bool>([this](auto resume) { on_room_ = std::move(resume); });
            }
            require_channel();
        }
    }
    // Deletes go on meanwhile, and can be about a session that has just been stated.
    do {
        co_await catch_up();
    } while (!deferred_.empty() || !book_.closing().empty());
}

// The sweep brings the last event of each session that the dataplane had and the book has not.
awaitable<void> dataplane_link::catch_up() {
    require_channel();
    for (const auto& [id, earlier] : std::exchange(deferred_, {})) {
        if (const session* current = book_.find(id)) {
            restate(*current, std::bind_front(&dataplane_link::give_up_on, this, id));
        }
    }
    const auto closed = book_.closing().ids();
    std::ranges::for_each(closed, std::bind_front(&dataplane_link::forget, this));
    link::Request sweep;
    sweep.mutable_sweep();
    co_await ask(std::move(sweep));
    for (const auto id : closed) {
        book_.end(id, end_reason::dataplane_lost);
    }
}

void dataplane_link::give_up_on(session_id id, const std::string& cause) {
    log::warning("the dataplane cannot take back {}: {}", book_.find(id)->call_id, cause);
    book_.is_standby() ? book_.forget(id) : book_.close(id, end_reason::dataplane_lost);
}

void dataplane_link::defer(const session& before) {
    deferred_.try_emplace(before.id, book_.rules_for(before));
}

void dataplane_link::restate(const session& current, const session_rules& rules, refusal_handler on_refusal) {
    auto request = put_request(current, rules);
    link::encode(book_.usage_of(current.id), *request.mutable_put()->mutable_earlier());
    send(std::move(request),
         [this, id = current.id, on_refusal = std::move(on_refusal)](const link::Reply& reply) {
             if (!reply.reports().empty()) {
                 book_.note_usage(id, link::decode(reply.reports(0).usage()));
             } else if (book_.find(id) != nullptr && channel_ && reply.has_failure()) {
                 on_refusal(reply.failure().message());
             }
             if (on_room_ && (pending_.size() <= sessions_in_flight || !channel_)) {
                 std::exchange(on_room_, nullptr)(true);
             }
         });
}

void dataplane_link::forget(session_id id) {
    if (channel_) {
        link::Request request;
        request.set_remove(id);
        send(std::move(request), [](const link::Reply& /*any*/) {});
    }
}

awaitable<void> dataplane_link::send_role() {
    if (channel_) {
        link::Request request;
        request.set_stand_by(book_.is_standby());
        request.set_term(keeper_.role().term);
        co_await ask(std::move(request));
    }
}

void dataplane_link::set_problem(std::string problem) {
    if (problem != problem_) {
        log::warning("{}", problem);
    }
    problem_ = std::move(problem);
}

void dataplane_link::require_ready() const {
    if (!problem_.empty()) {
        throw error(error_kind::unavailable, problem_);
    }
}

void dataplane_link::send(link::Request request, reply_handler on_reply) {
    request.set_id(++last_request_);
    pending_.emplace(request.id(), pending_request{monotonic_clock::now(), std::move(on_reply)});
    channel_->send(request);
}

void dataplane_link::require_channel() const {
    if (!channel_) {
        throw error(error_kind::unavailable, problem_);
    }
}

awaitable<link::Reply> dataplane_link::ask(link::Request request) {
    require_channel();
    auto reply = co_await when_called_back<link::Reply>(
        [this, &request](reply_handler resume) { send(std::move(request), std::move(resume)); });
    if (reply.has_failure()) {
        throw error(error_kind_of(reply.failure()), reply.failure().message());
    }
    co_return reply;
}

void dataplane_link::receive(std::string_view bytes) {
    link::FromDataplane message;
    link::parse(bytes, message);
    if (message.has_event()) {
        held_events_ ? held_events_->push_back(message.event()) : note(message.event());
    } else if (message.has_network_problem()) {
        network_problem_ = message.network_problem();
    } else if (auto request = pending_.extract(message.reply().id())) {
        request.mapped().on_reply(std::move(*message.mutable_reply()));
    }
}

void dataplane_link::note(const link::Event& event) {
    if (event.sequence() > last_event_) {
        last_event_ = event.sequence();
        keeper_.note_dataplane_event(instance_, last_event_);
        const auto news = link::decode(event);
        event.device().empty() ? book_.note(news) : book_.note_link(news.type, event.device());
    }
}

void dataplane_link::disconnected(const std::string& cause) {
    channel_.reset();
    network_problem_.clear();
    set_problem("lost the dataplane: " + cause);
    link::Reply lost;
    lost.mutable_failure()->set_kind(static_cast<std::uint32_t>(error_kind::unavailable));
    lost.mutable_failure()->set_message(problem_);
    for (const auto& [id, request] : std::exchange(pending_, {})) {
        request.on_reply(lost);
    }
}

awaitable<link::Reply> dataplane_link::query(link::Request request) {
    require_ready();
    return ask(std::move(request));
}

awaitable<session_report> dataplane_link::put(const session& next, bool create) {
    require_ready();
    auto request = put_request(next, book_.rules_for(next));
    request.mutable_put()->set_create(create);
    const auto reply = co_await ask(std::move(request));
    // A limit of zero with no grace period ends a session as it begins.
    co_return reply.reports().empty() ? session_report{.id = next.id} : link::decode(reply.reports(0));
}

awaitable<void> dataplane_link::remove(session_id id) {
    require_ready();
    link::Request request;
    request.set_remove(id);
    co_await ask(std::move(request));
}

awaitable<std::vector<session_report>> dataplane_link::read(std::vector<session_id> ids) {
    require_ready();
    link::Request request;
    request.mutable_read()->mutable_ids()->Add(ids.begin(), ids.end());
    const auto reply = co_await ask(std::move(request));
    std::vector<session_report> reports;
    for (const auto& report : reply.reports()) {
        reports.push_back(link::decode(report));
    }
    co_return reports;
}

awaitable<link::State> dataplane_link::read_state() {
    require_ready();
    link::Request request;
    request.mutable_read_state();
    auto reply = co_await ask(std::move(request));
    co_return std::move(*reply.mutable_state());
}

awaitable<std::string> dataplane_link::read_fingerprint() {
    require_ready();
    link::Request request;
    request.mutable_read_fingerprint();
    co_return (co_await ask(std::move(request))).fingerprint();
}

void dataplane_link::expect(const std::string& token) {
    require_ready();
    link::Request request;
    request.set_expect(token);
    channel_->send(request);
}

awaitable<std::optional<interface_index>> dataplane_link::route_to(ip_address address) {
    require_ready();
    link::Request request;
    request.set_route_to(address.to_bytes());
    const auto reply = co_await ask(std::move(request));
    co_return reply.has_interface() ? std::optional(static_cast<interface_index>(reply.interface()))
                                    : std::nullopt;
}

}  // namespace mcrelay::control
