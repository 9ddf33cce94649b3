#pragma once

#include <memory>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "dataplane/msrp/inbox.hpp"
#include "dataplane/msrp/layers.hpp"
#include "dataplane/msrp/outbox.hpp"

namespace mcrelay::dataplane::msrp {

// One TCP connection without its socket: the legs that it carries, and when to read, write and close.
// A subclass moves the bytes.
class connection {
public:
    connection(context& shared, const directory& legs, const tls_identity& identity,
               const ip_endpoint& remote);
    connection(const connection&) = delete;
    connection& operator=(const connection&) = delete;
    virtual ~connection();

    // Has the subclass serve it soon, but not during this call.
    virtual void wake() = 0;
    void close(close_reason reason);
    void close_if_only_for(const leg& only);
    [[nodiscard]] bool is_closing() const { return closed_as_.has_value(); }
    [[nodiscard]] const ip_endpoint& remote() const { return remote_; }

    // For legs.
    void add(leg& carried);
    void remove(leg& gone);
    void schedule(leg& busy);
    std::string& replies();
    // A party can cause them on another connection than the one that it does not read.
    [[nodiscard]] bool has_room_for_reports() const;
    // The relay has opened it for this leg, which is bound once the connection is ready.
    void open_for(leg& wanted);

    // For the inbox.
    [[nodiscard]] bool carries(leg& one) const { return legs_.contains(&one); }
    [[nodiscard]] bool may_carry(const leg& one) const { return layers_.suit(one.rules()); }
    [[nodiscard]] bool has_had_legs() const { return has_had_legs_; }
    void settle(const frame_head& response);

    [[nodiscard]] bool is_unbound() const { return legs_.empty() && !outbox_.awaits_responses(); }
    [[nodiscard]] bool is_waiting() const { return inbox_.is_waiting(); }
    // When the peer last took bytes, as of the last check.
    [[nodiscard]] instant taken_at() const { return taken_at_; }
    void check_timeouts();

protected:
    struct backflow {
        // Acknowledged by the peer's TCP.
        std::uint64_t taken = 0;
        bool has_more = false;
    };
    void note_open(bool by_relay, bool uses_tls, const std::string& server_name);
    [[nodiscard]] bool is_open() const { return is_open_; }
    [[nodiscard]] bool wants_input() const;
    void receive(std::string_view bytes);
    // Goes on with what was read before it had to wait.
    void resume();
    void produce(output& out, std::size_t window);

    // Lets its legs go, and fails what had no response.
    void finish();

    context& shared_;

private:
    void digest(std::string_view plain);
    void bind_chosen_legs();
    void keep_time();
    void follow_class_of(const leg& carried);
    [[nodiscard]] virtual backflow measure_backflow() const = 0;
    virtual void mark(std::uint8_t dscp) = 0;

    ip_endpoint remote_;
    layers layers_;
    inbox inbox_;
    outbox outbox_;
    std::string unread_;
    std::size_t read_from_ = 0;
    std::set<leg*> legs_;
    std::vector<std::weak_ptr<leg>> opened_for_;
    std::optional<close_reason> closed_as_;
    std::optional<priority_class> class_;

    // A clock that stands still while the relay does not read, since the peer is not to blame then.
    instant listened_{};
    instant clock_read_at_;
    bool is_listening_ = true;
    instant progress_at_{};
    std::uint64_t progress_ = 0;
    instant bound_at_;
    std::uint64_t taken_ = 0;
    instant taken_at_;
    // Since the peer was last seen to have taken everything.
    bool has_written_ = false;
    bool is_open_ = false;
    bool has_had_legs_ = false;
};

}  // namespace mcrelay::dataplane::msrp
