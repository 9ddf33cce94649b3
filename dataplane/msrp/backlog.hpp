#pragma once

#include <array>
#include <cstddef>
#include <list>
#include <optional>
#include <string>
#include <vector>

#include "dataplane/msrp/frame_writer.hpp"
#include "dataplane/msrp/parcel.hpp"

namespace mcrelay::dataplane::msrp {

// A chunk that has been written, until its response comes.
struct transaction {
    transaction_id id = 0;
    delivery subject;
    std::uint32_t size = 0;
    bool ends_parcel = false;
};

// What waits to be written to one party. Short messages go before large ones.
class backlog {
public:
    explicit backlog(context& shared) : shared_(shared) {}

    void push(delivery next);
    // Appends one frame with at most so many bytes of body. Empty for one that nothing waits on.
    std::optional<transaction> write_next(output& out, const message_leg_rules& leg, std::size_t most);
    // Discards the message's further chunks, until it is sent again from its start. False if it does already.
    bool stop(const std::string& message_id);
    void fail_all(status_code status);

    [[nodiscard]] bool empty() const { return cost_ == 0; }
    [[nodiscard]] std::size_t cost() const { return cost_; }

private:
    struct lane {
        // An empty deque would hold 600 bytes.
        std::list<delivery> waiting;
        // Of the first one's body.
        std::size_t written = 0;
    };

    lane& first_lane() { return lanes_[lanes_[0].waiting.empty() ? 1 : 0]; }
    delivery pop(lane& from, output* borrower = nullptr);
    void discard_first(status_code status);

    context& shared_;
    std::array<lane, 2> lanes_;
    std::size_t cost_ = 0;
    std::vector<std::string> stopped_;
};

}  // namespace mcrelay::dataplane::msrp
