#include "dataplane/pipeline/rule_table.hpp"

#include <algorithm>
#include <atomic>
#include <map>
#include <numeric>
#include <random>
#include <thread>

#include <gtest/gtest.h>

#include "dataplane/pipeline/urgent_frames.hpp"

namespace mcrelay::dataplane {
namespace {

class rules : public testing::Test {
protected:
    static constexpr std::size_t capacity = 64;

    const rule& put(std::uint32_t selector) {
        auto& made = memory_.create<rule>();
        made.key.selector = selector;
        table_.put(made);
        return made;
    }

    // Keys that all want the last bucket, so they spill over and wrap round to the first.
    static std::vector<std::uint32_t> crowd(std::size_t count) {
        std::vector<std::uint32_t> selectors;
        for (std::uint32_t selector = 0; selectors.size() < count; ++selector) {
            if (rule_table::hash_of({.selector = selector}) >= 0xff000000) {
                selectors.push_back(selector);
            }
        }
        return selectors;
    }

    table_memory memory_{false, 64U << 20U};
    rule_table table_{memory_, capacity};
};

TEST_F(rules, an_empty_slot_does_not_match_the_key_of_zeros) {
    EXPECT_EQ(table_.find({}), nullptr);
    const rule& zeros = put(0);
    EXPECT_EQ(table_.find({}), &zeros);
    EXPECT_EQ(table_.guess(rule_table::hash_of({})), &zeros);
}

TEST_F(rules, crowded_keys_come_and_go_as_in_a_map) {
    const auto selectors = crowd(capacity);
    std::map<std::uint32_t, const rule*> model;
    std::mt19937 random(1);
    for (int step = 0; step < 5000; ++step) {
        const auto selector = selectors[random() % selectors.size()];
        if (random() % 3 == 0) {
            table_.erase({.selector = selector});
            model.erase(selector);
        } else {
            model[selector] = &put(selector);
        }
        ASSERT_EQ(table_.room(), capacity - model.size());
        for (const auto each : selectors) {
            ASSERT_EQ(table_.find({.selector = each}), model.contains(each) ? model[each] : nullptr);
        }
    }
}

TEST_F(rules, a_reader_never_misses_a_key_while_its_neighbours_change) {
    auto others = crowd(25);
    const auto steady = others.back();
    others.pop_back();
    for (const auto selector : others) {
        put(selector);
    }
    put(steady);
    std::atomic<int> lookups{0};
    std::atomic<int> misses{0};
    const std::jthread reader([&](const std::stop_token& stop) {
        for (; !stop.stop_requested(); ++lookups) {
            misses += table_.find({.selector = steady}) == nullptr ? 1 : 0;
        }
    });
    while (lookups == 0) {
        std::this_thread::yield();
    }
    for (std::size_t step = 0; step < 100'000; ++step) {
        table_.erase({.selector = others[step % others.size()]});
        put(others[step % others.size()]);
        put(steady);
    }
    EXPECT_EQ(misses, 0);
}

// Only their addresses are used.
std::vector<rte_mbuf*> addresses_in(std::vector<rte_mbuf>& frames) {
    std::vector<rte_mbuf*> addresses(frames.size());
    std::iota(addresses.begin(), addresses.end(), frames.data());
    return addresses;
}

TEST(urgent_frames, keep_their_order_round_the_end_and_are_taken_all_or_none) {
    constexpr auto capacity = urgent_frames::capacity;
    std::vector<rte_mbuf> storage(capacity + 10);
    const auto frames = addresses_in(storage);
    const std::span all(frames);
    urgent_frames waiting;
    EXPECT_TRUE(waiting.front(32).empty());
    ASSERT_TRUE(waiting.push(all.first(capacity - 1)));
    EXPECT_FALSE(waiting.push(all.last(2)));
    waiting.pop(10);
    ASSERT_TRUE(waiting.push(all.last(11)));
    EXPECT_FALSE(waiting.push(all.last(1)));

    std::vector<rte_mbuf*> left;
    while (!waiting.empty()) {
        const auto next = waiting.front(32);
        ASSERT_TRUE(!next.empty() && next.size() <= 32);
        left.insert(left.end(), next.begin(), next.end());
        waiting.pop(next.size());
    }
    EXPECT_TRUE(std::ranges::equal(left, all.last(capacity)));
}

}  // namespace
}  // namespace mcrelay::dataplane
