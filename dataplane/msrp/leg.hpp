#pragma once

#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "dataplane/msrp/backlog.hpp"

namespace mcrelay::dataplane::msrp {

class connection;

// The MSRP session with one party: its connections, and what waits for it.
class leg : public std::enable_shared_from_this<leg> {
public:
    // Its senders are held back from here until half of it has gone.
    static constexpr std::size_t congestion = 512 * 1024UL;

    leg(context& shared, session_id owner, message_leg_rules rules);
    leg(const leg&) = delete;
    leg& operator=(const leg&) = delete;
    ~leg();

    void restate(message_leg_rules rules);
    [[nodiscard]] const message_leg_rules& rules() const { return rules_; }
    [[nodiscard]] session_id owner() const { return owner_; }
    [[nodiscard]] priority_class priority() const;
    // Whether a request with these paths is this party's.
    [[nodiscard]] bool has_paths(std::string_view to_path, std::string_view from_path) const;

    // What the party sends to a path that it has only been offered waits for its answer.
    void note_request_to(std::string_view to_path);

    // Where the relay writes to the party. Null without a connection.
    [[nodiscard]] connection* home() const { return home_; }
    // Lets the connection carry the party's requests. False if the leg belongs to another.
    [[nodiscard]] bool admit(connection& wire, std::string_view to_path);
    // Whether `admit` would.
    [[nodiscard]] bool has_room_for(const connection& wire, std::string_view to_path) const;
    void move_to(connection& wire);
    void release(connection& wire);
    void release_all();

    void push(delivery next);
    std::optional<transaction> write_next(output& out, std::size_t most);
    void report(std::string_view message_id, const byte_range& range, status_code status);
    // No more of this parcel's message goes to the party.
    void stop(const parcel& lost, bool tells_party);
    void fail_backlog();
    [[nodiscard]] std::size_t backlog_cost() const { return waiting_.cost(); }
    [[nodiscard]] bool is_congested() const { return is_congested_; }
    // Something has waited for the whole timeout while the party took nothing.
    [[nodiscard]] bool is_stuck() const;

    // The party is about to move, so its backlog waits for a while.
    void pause();
    void resume();
    void resume_if_due();
    [[nodiscard]] bool is_paused() const { return paused_until_.has_value(); }

    // The party's unfinished messages must not go on in its next room.
    void cut_off(const std::string& message_id);
    [[nodiscard]] bool is_cut_off(std::string_view message_id) const;

    // If the relay is the one to connect, it tries for the whole timeout from now.
    void be_eager();
    // Whether the relay should open a connection now. Each yes puts off the next.
    [[nodiscard]] bool take_dial_turn();
    // For a party with a name, which of its addresses to try this time.
    [[nodiscard]] ip_endpoint take_turn_among(std::vector<ip_endpoint> places);
    // Whether a connection that the relay has opened to this place leads to the party.
    [[nodiscard]] bool is_found_at(const ip_endpoint& remote) const;

    // Null outside a room.
    std::shared_ptr<member> seat;
    // It has no room of its own, and announces its connections itself.
    bool is_pre_established = false;
    // Its session has let it go, and it stays only for its backlog.
    bool is_retired = false;
    // It is in its connection's round.
    bool is_scheduled = false;
    // The offered path lapses then, since mcrelayd does not say when an offer's time is up.
    instant offer_expires;

    [[nodiscard]] member_report own_report() const;

private:
    void follow_peer(const message_leg_rules& next);
    [[nodiscard]] bool may_move_to(const connection& wire, std::string_view to_path) const;
    void relieve();
    void announce(event_type type);

    context& shared_;
    session_id owner_;
    message_leg_rules rules_;
    backlog waiting_;
    connection* home_ = nullptr;
    // Further connections from the relay that the party is behind.
    std::vector<connection*> guests_;
    std::vector<std::string> cut_off_;
    // What the party was shown before its peer moved. Requests to it may still be on their way.
    std::string former_path_;
    std::vector<ip_endpoint> named_places_;
    std::size_t attempts_ = 0;
    std::optional<instant> paused_until_;
    instant progress_at_;
    instant next_attempt_;
    // Until then the relay connects even with nothing to send, since the party may have.
    instant eager_until_;
    bool is_behind_relay_;
    bool is_congested_ = false;
    // The roles have changed or the party has asked to, so it may connect anew.
    bool may_move_ = false;
    // Its peer has a new path, to which the party may open a new connection.
    bool may_follow_ = false;
    bool has_paused_peer_ = false;
};

}  // namespace mcrelay::dataplane::msrp
