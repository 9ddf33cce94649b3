#pragma once

#include <functional>
#include <memory>
#include <utility>

#include <boost/asio/awaitable.hpp>
#include <boost/asio/use_awaitable.hpp>

namespace mcrelay::control {

using boost::asio::awaitable;

// Suspends until the callback that `start` is given is called, later and on the same thread. The
// coroutine goes on inside that call, so nothing can happen in between.
template <typename Result, typename Start>
awaitable<Result> when_called_back(Start start) {
    return boost::asio::async_initiate<const boost::asio::use_awaitable_t<>&, void(Result)>(
        [start = std::move(start)](auto handler) mutable {
            start(std::function<void(Result)>(
                [resume = std::make_shared<decltype(handler)>(std::move(handler))](Result result) {
                    std::move (*resume)(std::move(result));
                }));
        },
        boost::asio::use_awaitable);
}

}  // namespace mcrelay::control
