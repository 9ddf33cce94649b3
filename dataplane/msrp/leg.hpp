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

    // Where the relay writes to the party. Null without a connection.
    [[nodiscard]] connection* home() const { return home_; }
    // Lets the connection carry the party's requests. False if the leg belongs to another.
    [[nodiscard]] bool admit(connection& wire);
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

    // The party's unfinished messages must not go on in its next room.
    void cut_off(const std::string& message_id);
    [[nodiscard]] bool is_cut_off(std::string_view message_id) const;

    // If the relay is the one to connect, it tries for the whole timeout from now.
    void be_eager();
    // Whether the relay should open a connection now. Each yes puts off the next.
    [[nodiscard]] bool take_dial_turn();

    // Null outside a room.
    std::shared_ptr<member> seat;
    // It has no room of its own, and announces its connections itself.
    bool is_pre_established = false;
    // Its session has let it go, and it stays only for its backlog.
    bool is_retired = false;
    // It is in its connection's round.
    bool is_scheduled = false;

    [[nodiscard]] member_report own_report() const;

private:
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
    instant progress_at_;
    instant next_attempt_;
    // Until then the relay connects even with nothing to send, since the party may have.
    instant eager_until_;
    bool is_behind_relay_;
    bool is_congested_ = false;
    // The roles have changed, so the party may connect anew.
    bool may_move_ = false;
};

}  // namespace mcrelay::dataplane::msrp
