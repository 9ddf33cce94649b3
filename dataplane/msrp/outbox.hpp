#pragma once

#include <deque>
#include <list>
#include <memory>
#include <string>

#include "dataplane/msrp/leg.hpp"

namespace mcrelay::dataplane::msrp {

// What one connection has to write, in turns, and the responses that it waits for. Times are those of
// the connection's listening clock, since a response cannot come while the relay does not read.
class outbox {
public:
    explicit outbox(context& shared) : shared_(shared) {}

    // Responses and the relay's own requests, which go first.
    std::string& replies() { return replies_; }
    [[nodiscard]] std::size_t reply_bytes() const { return replies_.size(); }
    void schedule(leg& busy);
    void unschedule(leg& gone);

    // Appends about `window` bytes, if there are any.
    void produce(output& out, std::size_t window, instant listened, bool is_listening);
    // True if chunks were waiting for this response.
    bool settle(const frame_head& response);
    // True if any has timed out.
    bool expire(instant listened);
    void fail_all() { expire(instant::max()); }

    [[nodiscard]] bool awaits_responses() const { return !awaited_.empty(); }

private:
    struct awaited {
        transaction sent;
        instant at;
    };

    void follow(transaction sent, instant listened);

    context& shared_;
    std::string replies_;
    std::list<leg*> round_;
    std::deque<awaited> awaited_;
    // Only an error comes for these, so they count as delivered until then.
    std::deque<awaited> unanswered_;
};

}  // namespace mcrelay::dataplane::msrp
