#pragma once

#include <memory>
#include <string>
#include <vector>

#include <boost/asio/io_context.hpp>
#include <boost/asio/thread_pool.hpp>

#include "common/config.hpp"
#include "control/service/completion.hpp"

struct redisContext;

namespace mcrelay::control::standby {

using redis_command = std::vector<std::string>;

struct redis_value {
    std::string text;
    std::vector<redis_value> items;
    bool is_nil = false;
    std::int64_t number = 0;
};

// One connection to Redis, used on a thread of its own so that the loop never waits for it.
class redis_client {
public:
    static constexpr std::chrono::seconds longest_wait{1};

    redis_client(boost::asio::io_context& loop, redis_config settings)
        : loop_(loop), settings_(std::move(settings)) {}

    // Sends them together. Any failure closes the connection, and throws error_kind::unavailable.
    awaitable<std::vector<redis_value>> run(std::vector<redis_command> commands);

private:
    void connect();
    std::vector<redis_value> exchange(const std::vector<redis_command>& commands);

    boost::asio::io_context& loop_;
    redis_config settings_;
    std::shared_ptr<redisContext> connection_;
    // Last, so that it stops first.
    boost::asio::thread_pool thread_{1};
};

}  // namespace mcrelay::control::standby
