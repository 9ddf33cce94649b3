// What needs an exact clock, which the real daemons cannot be given.
#include <gtest/gtest.h>
#include <netinet/in.h>

#include "tests/fuzz/frames.hpp"
#include "tests/fuzz/portless_relay.hpp"

namespace mcrelay::fuzz {
namespace {

TEST(reassembly, counts_a_late_fragment_as_timed_out_when_the_next_comes_before_the_sweep) {
    const std::string half(16, 'h');
    for (const auto& packet :
         {frames::ipv4(frames::gre, half, 0x2000),
          frames::ipv6(IPPROTO_FRAGMENT, frames::ipv6_fragment_header(frames::gre, 1) + half)}) {
        auto& relay = portless_relay::instance();
        const auto timed_out = relay.dropped(drop_reason::fragment_timeout);
        const auto bad = relay.dropped(drop_reason::bad_fragment);
        const auto frame = frames::ethernet(packet);

        relay.receive(frame, frame.size(), false);
        relay.advance_clock(dataplane::reassembly::patience + milliseconds(1));
        relay.receive(frame, frame.size(), false);

        EXPECT_EQ(relay.dropped(drop_reason::fragment_timeout) - timed_out, 1U);
        EXPECT_EQ(relay.dropped(drop_reason::bad_fragment) - bad, 0U);
        relay.finish();
    }
}

}  // namespace
}  // namespace mcrelay::fuzz
