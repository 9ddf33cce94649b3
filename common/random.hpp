#pragma once

#include <array>
#include <concepts>
#include <cstddef>
#include <cstdlib>

namespace mcrelay {

// Unpredictable. They are fetched many at a time, since each fetch is a system call.
template <std::unsigned_integral Number>
Number random_number() {
    thread_local std::array<Number, 512> stock;
    thread_local std::size_t left = 0;
    if (left == 0) {
        arc4random_buf(stock.data(), sizeof(stock));
        left = stock.size();
    }
    return stock[--left];
}

}  // namespace mcrelay
