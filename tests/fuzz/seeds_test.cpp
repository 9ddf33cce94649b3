// Keeps the targets working between runs of scripts/fuzz, with any compiler.
#include <gtest/gtest.h>

#include "tests/fuzz/target.hpp"

namespace mcrelay::fuzz {
namespace {

struct seeds_of : testing::TestWithParam<const target*> {};

TEST_P(seeds_of, reach_the_last_step) {
    for (const auto& seed : GetParam()->seeds()) {
        EXPECT_TRUE(GetParam()->run(seed)) << printable(seed);
    }
}

TEST_P(seeds_of, break_no_promise_when_cut_or_changed) {
    constexpr std::size_t places = 32;
    for (const auto& seed : GetParam()->seeds()) {
        for (std::size_t at = 0; at < seed.size(); at += seed.size() / places + 1) {
            auto changed = seed;
            changed[at] = static_cast<char>(changed[at] ^ 1 << at % 8);
            EXPECT_NO_THROW(GetParam()->run(changed)) << printable(changed);
            EXPECT_NO_THROW(GetParam()->run(seed.substr(0, at))) << printable(seed.substr(0, at));
        }
    }
}

INSTANTIATE_TEST_SUITE_P(fuzz, seeds_of,
                         testing::Values(&packets_target, &msrp_target, &bodies_target, &ng_target,
                                         &stun_target, &files_target),
                         [](const auto& each) { return std::string(each.param->name); });

}  // namespace
}  // namespace mcrelay::fuzz
