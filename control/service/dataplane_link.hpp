#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include <boost/asio/io_context.hpp>
#include <boost/asio/steady_timer.hpp>

#include "common/link.pb.h"
#include "control/service/completion.hpp"
#include "control/session/session_book.hpp"

namespace mcrelay::link {
class channel;
}

namespace mcrelay::control {

class session_keeper;

// Keeps a connection to the dataplane, and the dataplane in step with the book: on each connection it
// states every session's rules again, and the dataplane's events go into the book.
class dataplane_link {
public:
    using refusal_handler = std::function<void(const std::string& cause)>;

    dataplane_link(boost::asio::io_context& loop, const config& settings, session_book& book,
                   session_keeper& keeper);

    // Empty once the dataplane has every session's rules.
    [[nodiscard]] const std::string& problem() const { return problem_; }
    void require_ready() const;
    // Empty unless the dataplane lacks a port, address or route. Requests are served regardless.
    [[nodiscard]] const std::string& network_problem() const { return network_problem_; }

    // Each throws what the dataplane refuses, and error_kind::unavailable without it.
    awaitable<link::Reply> query(link::Request request);
    awaitable<session_report> put(const session& next, bool create);
    // In place of a put while the dataplane is away. It will get the session as it is now and then as it has
    // become, so that it can report the usage of the members that left.
    void defer(const session& before);
    // The book has the session's end by the time this returns.
    awaitable<void> remove(session_id id);
    // Leaves out the sessions that the dataplane does not have.
    awaitable<std::vector<session_report>> read(std::vector<session_id> ids);
    awaitable<link::State> read_state();
    awaitable<std::optional<interface_index>> route_to(ip_address address);
    awaitable<std::string> read_fingerprint();
    // Tells the message relay of a session id in an offer.
    void expect(const std::string& token);

    // It is awaited on each connection, before the dataplane is told whether the book is a standby's.
    // It hears whether the dataplane is one now.
    void before_rules(std::function<awaitable<void>(bool)> settle) { settle_role_ = std::move(settle); }
    // Does nothing without a dataplane, which will be told as it connects.
    awaitable<void> send_role();
    // For the other node's sessions. Neither waits for its reply.
    void restate(const session& current, refusal_handler on_refusal) {
        restate(current, book_.rules_for(current), std::move(on_refusal));
    }
    void forget(session_id id);

private:
    using reply_handler = std::function<void(link::Reply)>;

    struct pending_request {
        instant sent_at;
        reply_handler on_reply;
    };

    awaitable<void> keep_connected();
    awaitable<void> connect();
    awaitable<void> take_stock(const link::Reply& greeting);
    awaitable<void> restate_sessions();
    awaitable<void> catch_up();
    void restate(const session& current, const session_rules& rules, refusal_handler on_refusal);
    void give_up_on(session_id id, const std::string& cause);
    void require_channel() const;
    awaitable<link::Reply> ask(link::Request request);
    void send(link::Request request, reply_handler on_reply);
    void receive(std::string_view bytes);
    void note(const link::Event& event);
    void disconnected(const std::string& cause);
    void set_problem(std::string problem);

    boost::asio::io_context& loop_;
    const config& settings_;
    session_book& book_;
    session_keeper& keeper_;
    std::shared_ptr<link::channel> channel_;
    std::string problem_ = "mcrelayd is starting";
    std::string network_problem_;
    std::map<std::uint64_t, pending_request> pending_;
    // From the greeting until the book has every session that they can be about.
    std::optional<std::vector<link::Event>> held_events_;
    std::map<session_id, session_rules> deferred_;
    // While sessions are stated again, what sends the next ones.
    std::function<void(bool)> on_room_;
    std::function<awaitable<void>(bool)> settle_role_;
    std::uint64_t last_request_ = 0;
    std::uint64_t instance_ = 0;
    std::uint64_t last_event_ = 0;
    std::uint64_t last_acknowledged_ = 0;
};

}  // namespace mcrelay::control
