#include "control/service/call_turns.hpp"

#include <boost/asio/post.hpp>

namespace mcrelay::control {

awaitable<call_turns::turn> call_turns::take(std::string call_id) {
    const auto [queue, is_first] = queues_.try_emplace(call_id);
    if (!is_first) {
        auto* waiting = &queue->second;
        co_await when_called_back<bool>([waiting](auto resume) { waiting->push_back(std::move(resume)); });
    }
    co_return turn(nullptr, [this, call_id](void*) { pass_on(call_id); });
}

void call_turns::pass_on(const std::string& call_id) {
    const auto queue = queues_.find(call_id);
    if (queue->second.empty()) {
        queues_.erase(queue);
        return;
    }
    boost::asio::post(loop_, [resume = std::move(queue->second.front())] { resume(true); });
    queue->second.pop_front();
}

}  // namespace mcrelay::control
