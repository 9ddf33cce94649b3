#include "control/standby/redis_client.hpp"

#include <filesystem>
#include <span>

#include <boost/asio/post.hpp>
#include <hiredis/hiredis.h>

#include "common/config_text.hpp"
#include "common/error.hpp"
#include "common/text.hpp"

namespace mcrelay::control::standby {
namespace {

redis_value value_of(const redisReply& reply) {
    if (reply.type == REDIS_REPLY_ERROR) {
        fail(error_kind::unavailable, "it answers {}", quote({reply.str, reply.len}));
    }
    redis_value value{.is_nil = reply.type == REDIS_REPLY_NIL, .number = reply.integer};
    if (reply.str != nullptr) {
        value.text.assign(reply.str, reply.len);
    }
    for (const redisReply* item : std::span(reply.element, reply.elements)) {
        value.items.push_back(value_of(*item));
    }
    return value;
}

std::string password_of(const redis_config& settings) {
    const auto& path = settings.password_file;
    if (path.empty()) {
        return settings.password;
    }
    // Reading a pipe could take for ever.
    if (std::error_code failure; !std::filesystem::is_regular_file(path, failure)) {
        fail(error_kind::unavailable, "{} is not a file that mcrelayd can read", printable(path));
    }
    return std::string(trimmed(decode_config_text(read_config_bytes(path), path)));
}

}  // namespace

void redis_client::connect() {
    const timeval limit{.tv_sec = longest_wait.count()};
    connection_.reset(settings_.socket.empty()
                          ? redisConnectWithTimeout(settings_.host.c_str(), settings_.port, limit)
                          : redisConnectUnixWithTimeout(settings_.socket.c_str(), limit),
                      redisFree);
    if (!connection_ || connection_->err != 0 || redisSetTimeout(connection_.get(), limit) != REDIS_OK) {
        fail(error_kind::unavailable, "cannot connect: {}", connection_ ? connection_->errstr : "no memory");
    }
    std::vector<redis_command> greeting;
    if (const auto password = password_of(settings_); !settings_.user.empty()) {
        greeting.push_back({"AUTH", settings_.user, password});
    } else if (!password.empty()) {
        greeting.push_back({"AUTH", password});
    }
    if (settings_.database != 0) {
        greeting.push_back({"SELECT", std::to_string(settings_.database)});
    }
    exchange(greeting);
}

std::vector<redis_value> redis_client::exchange(const std::vector<redis_command>& commands) {
    for (const auto& command : commands) {
        std::vector<const char*> words;
        std::vector<std::size_t> sizes;
        for (const auto& word : command) {
            words.push_back(word.data());
            sizes.push_back(word.size());
        }
        redisAppendCommandArgv(connection_.get(), static_cast<int>(words.size()), words.data(), sizes.data());
    }
    std::vector<redis_value> values;
    while (values.size() < commands.size()) {
        void* reply = nullptr;
        if (redisGetReply(connection_.get(), &reply) != REDIS_OK) {
            const bool is_late = connection_->err == REDIS_ERR_IO && errno == EAGAIN;
            throw error(error_kind::unavailable,
                        is_late ? fmt::format("it did not answer within {} s", longest_wait.count())
                                : printable(connection_->errstr));
        }
        const std::unique_ptr<void, void (*)(void*)> owned(reply, freeReplyObject);
        values.push_back(value_of(*static_cast<redisReply*>(reply)));
    }
    return values;
}

awaitable<std::vector<redis_value>> redis_client::run(std::vector<redis_command> commands) {
    std::vector<redis_value> values;
    std::string failure;
    const auto start = [&](std::function<void(bool)> resume) {
        boost::asio::post(thread_, [&, resume = std::move(resume)]() mutable {
            try {
                if (!connection_) {
                    connect();
                }
                values = exchange(commands);
            } catch (const error& fault) {
                failure = fault.what();
                connection_.reset();
            }
            boost::asio::post(loop_, [resume = std::move(resume)] { resume(true); });
        });
    };
    co_await when_called_back<bool>(start);
    if (!failure.empty()) {
        throw error(error_kind::unavailable, failure);
    }
    co_return values;
}

}  // namespace mcrelay::control::standby
