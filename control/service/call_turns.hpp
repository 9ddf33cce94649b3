#pragma once

#include <functional>
#include <list>
#include <memory>
#include <string>
#include <unordered_map>

#include <boost/asio/io_context.hpp>

#include "control/service/completion.hpp"

namespace mcrelay::control {

// Requests about one Call-ID take turns, while other calls go on during their waits for the dataplane.
class call_turns {
public:
    // The turn lasts as long as this does.
    using turn = std::shared_ptr<void>;

    explicit call_turns(boost::asio::io_context& loop) : loop_(loop) {}

    awaitable<turn> take(std::string call_id);
    [[nodiscard]] bool is_taken(const std::string& call_id) const { return queues_.contains(call_id); }

private:
    void pass_on(const std::string& call_id);

    boost::asio::io_context& loop_;
    std::unordered_map<std::string, std::list<std::function<void(bool)>>> queues_;
};

}  // namespace mcrelay::control
