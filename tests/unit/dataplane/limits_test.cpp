#include <atomic>
#include <random>
#include <string>
#include <thread>
#include <vector>

#include <fmt/core.h>
#include <gtest/gtest.h>

#include "dataplane/limits/header_allowance.hpp"
#include "dataplane/limits/limit_watch.hpp"
#include "dataplane/limits/rate_policer.hpp"

namespace mcrelay::dataplane {
namespace {

using namespace std::chrono_literals;

constexpr unsigned warn_percent = 80;
constexpr limit_set total = bit_of(limit_kind::volume);

unsigned admitted(volume_meter& meter, side from, unsigned packets, byte_count size) {
    unsigned count = 0;
    for (unsigned packet = 0; packet < packets; ++packet) {
        count += meter.admit(from, size, warn_percent).admitted ? 1 : 0;
    }
    return count;
}

byte_count used(const volume_meter& meter) {
    const auto bytes = meter.read().bytes_from;
    return bytes[caller] + bytes[callee];
}

TEST(volume, usage_may_equal_the_limit_and_never_passes_it) {
    struct row {
        byte_count limit, size;
        bool passes;
        limit_set near, reached;
    };
    for (const auto& [limit, size, passes, near, reached] :
         {row{1000, 799, true, 0, 0},
          {1000, 800, true, total, 0},
          {1000, 999, true, total, 0},
          {1000, 1000, true, total, total},
          {1000, 1001, false, total, total},
          {0, 1, false, total, total},
          {largest_volume, largest_volume, true, total, total},
          {unlimited, largest_volume, true, 0, 0}}) {
        SCOPED_TRACE(fmt::format("{} of {}", size, limit));
        volume_meter meter;
        meter.set_limits({.bytes = limit}, warn_percent);
        EXPECT_EQ(meter.admit(callee, size, warn_percent).admitted, passes);
        EXPECT_EQ(used(meter), passes ? size : 0);
        EXPECT_EQ(meter.read().marks.near, near);
        EXPECT_EQ(meter.read().marks.reached, reached);
    }
}

TEST(volume, a_part_is_counted_only_if_its_whole_fits) {
    struct row {
        side from;
        byte_count size, whole;
        bool passes;
        limit_set reached;
    };
    // 100 bytes are used, by the caller.
    for (const auto& [from, size, whole, passes, reached] :
         {row{callee, 10, 900, true, 0},
          {callee, 10, 901, false, total},
          {callee, 0, 901, false, total},
          {callee, 900, 0, true, total},
          {callee, 901, 10, false, total},
          {callee, 10, largest_volume, false, total},
          {caller, 10, 400, true, 0},
          {caller, 10, 401, false, bit_of(limit_kind::volume_from_caller)}}) {
        SCOPED_TRACE(fmt::format("{} of {}", size, whole));
        volume_meter meter;
        meter.set_limits({.bytes = 1000, .bytes_from = {500, unlimited}}, warn_percent);
        admitted(meter, caller, 1, 100);
        const auto result = meter.admit_part(from, size, whole, warn_percent);
        EXPECT_EQ(result.admitted, passes);
        EXPECT_EQ(result.crossed, reached != 0);
        EXPECT_EQ(used(meter), passes ? 100 + size : 100);
        EXPECT_EQ(meter.read().marks.reached, reached);
    }
}

TEST(volume, a_direction_at_its_limit_leaves_the_other_open) {
    volume_meter meter;
    meter.set_limits({.bytes = 1000, .bytes_from = {300, unlimited}}, warn_percent);
    EXPECT_EQ(admitted(meter, caller, 1, 200), 1U);
    EXPECT_EQ(admitted(meter, caller, 1, 900), 0U);
    EXPECT_EQ(admitted(meter, caller, 1, 1), 0U) << "a small packet must not overtake a refused one";
    EXPECT_EQ(meter.read().marks.reached, bit_of(limit_kind::volume_from_caller));
    EXPECT_EQ(admitted(meter, callee, 9, 100), 8U);
}

TEST(volume, only_a_raise_reopens_and_a_cut_closes_at_once) {
    volume_meter meter;
    meter.set_limits({.bytes = 1050}, warn_percent);
    EXPECT_EQ(admitted(meter, caller, 11, 100), 10U);
    EXPECT_EQ(meter.set_limits({.bytes = 1050}, warn_percent).raised, 0);
    EXPECT_EQ(admitted(meter, caller, 1, 1), 0U);
    EXPECT_EQ(meter.set_limits({.bytes = 1500}, warn_percent).raised, total);
    EXPECT_EQ(admitted(meter, caller, 2, 100), 2U);
    meter.set_limits({.bytes = 500}, warn_percent);
    EXPECT_EQ(meter.read().marks.reached, total);
    EXPECT_EQ(used(meter), 1200U);
}

TEST(volume, a_refund_gives_back_bytes_and_no_marks) {
    volume_meter meter;
    meter.set_limits({.bytes = 1000}, warn_percent);
    EXPECT_EQ(admitted(meter, callee, 1, 900), 1U);
    meter.refund(callee, 900);
    EXPECT_EQ(used(meter), 0U);
    const auto again = meter.admit(callee, 1000 - 1, warn_percent);
    EXPECT_TRUE(again.admitted);
    EXPECT_FALSE(again.crossed);
}

TEST(volume, a_lone_worker_counts_as_several_would_also_past_four_gibibytes) {
    std::mt19937_64 random(1);
    for (int round = 0; round < 200; ++round) {
        const byte_count scale = round % 2 == 0 ? 1500 : 1'000'000'000;
        volume_meter alone;
        volume_meter shared;
        for (int step = 0; step < 200; ++step) {
            if (step % 50 == 0) {
                const session_limits limits{.bytes = random() % (150 * scale),
                                            .bytes_from = {random() % (100 * scale), unlimited}};
                alone.set_limits(limits, warn_percent);
                shared.set_limits(limits, warn_percent);
            }
            const side from = both_sides[random() % 2];
            const byte_count size = random() % scale;
            const auto expected = shared.admit(from, size, warn_percent);
            const auto result = alone.admit_alone(from, size, warn_percent);
            ASSERT_EQ(result.admitted, expected.admitted);
            ASSERT_EQ(result.crossed, expected.crossed);
            ASSERT_EQ(alone.read().bytes_from, shared.read().bytes_from);
        }
    }
}

// Four workers send until they are refused with `last_limit` set.
struct race {
    template <typename Control>
    explicit race(byte_count first_limit, Control control) {
        meter.set_limits({.bytes = first_limit}, warn_percent);
        std::vector<std::jthread> workers;
        for (const side from : {caller, callee, caller, callee}) {
            workers.emplace_back([this, from] { send(from); });
        }
        control(meter);
        last_limit = true;
    }

    void send(side from) {
        for (bool is_over = false; !is_over;) {
            const bool is_last = last_limit;
            const auto result = meter.admit(from, 7, warn_percent);
            bytes += result.admitted ? 7 : 0;
            crossings += result.crossed ? 1 : 0;
            is_over = is_last && !result.admitted;
            if (!result.admitted) {
                std::this_thread::yield();
            }
        }
    }

    volume_meter meter;
    std::atomic<bool> last_limit{false};
    std::atomic<byte_count> bytes{0};
    std::atomic<unsigned> crossings{0};
};

TEST(volume, workers_that_cross_together_see_each_mark_once) {
    for (int round = 0; round < 10; ++round) {
        const race run(200'000, [](volume_meter& /*meter*/) {});
        EXPECT_EQ(run.bytes, 200'000U / 7 * 7);
        EXPECT_EQ(used(run.meter), run.bytes);
        EXPECT_EQ(run.crossings, 2U);
    }
}

TEST(volume, workers_never_pass_a_limit_that_keeps_changing) {
    const race run(0, [](volume_meter& meter) {
        for (byte_count limit = 1000; limit <= 300'000; limit += 1000) {
            meter.set_limits({.bytes = limit}, warn_percent);
            std::this_thread::yield();
            meter.set_limits({.bytes = limit - 500}, warn_percent);
            const auto at_the_cut = used(meter);
            std::this_thread::yield();
            EXPECT_LE(at_the_cut, limit);
            EXPECT_LE(used(meter), std::max(at_the_cut, limit - 500));
        }
        meter.set_limits({.bytes = 400'000}, warn_percent);
    });
    EXPECT_EQ(run.bytes, 400'000U / 7 * 7);
    EXPECT_EQ(used(run.meter), run.bytes);
}

// Checks only when the dataplane would: at next_check, and when a worker sees a crossing.
class watch : public testing::Test {
protected:
    void apply(const session_rules& rules) { note(watch_.apply(rules, now_, events_)); }

    void send(side from, byte_count size) {
        const auto result = meter_.volume.admit(from, size, warn_percent);
        meter_.packets_from[from] += result.admitted ? 1 : 0;
        if (result.crossed) {
            note(watch_.check(now_, events_));
        }
    }

    void wait(milliseconds time) {
        const instant until = now_ + time;
        while (!ended_ && watch_.next_check() <= until) {
            now_ = watch_.next_check();
            note(watch_.check(now_, events_));
        }
        now_ = until;
    }

    // What has happened since the last call, with the second of each event.
    std::string news() { return std::exchange(news_, {}); }

    const instant start_{1h};
    instant now_ = start_;
    metered_session session_{.id = 1, .watch = {.started = start_, .last_activity = start_}};
    session_meter& meter_ = session_.meter;
    limit_watch watch_{session_, warn_percent};
    std::optional<end_reason> ended_;

private:
    void note(std::optional<end_reason> reason) {
        constexpr std::array names{"volume", "caller", "callee", "time"};
        const auto second = (now_ - start_) / 1s;
        for (const auto& event : std::exchange(events_, {})) {
            news_ += fmt::format("{} {} {};", names[static_cast<std::size_t>(event.limit)],
                                 event.type == event_type::limit_near ? "near" : "reached", second);
        }
        news_ += reason ? fmt::format("ended {};", second) : "";
        ended_ = reason;
    }

    std::vector<session_event> events_;
    std::string news_;
};

TEST_F(watch, a_volume_is_near_and_reached_once_and_again_after_a_raise) {
    for (const byte_count limit : {1000, 1500}) {
        apply({.limits = {.bytes = limit}, .grace_ms = 30'000});
        for (int packet = 0; packet < 11; ++packet) {
            send(caller, 100);
            apply({.limits = {.bytes = limit}, .grace_ms = 30'000});
        }
        EXPECT_EQ(watch_.usage(now_).bytes(), limit);
        wait(20s);
    }
    wait(1h);
    EXPECT_EQ(news(), "volume near 0;volume reached 0;volume near 20;volume reached 20;ended 50;");
    EXPECT_EQ(ended_, end_reason::volume_limit);
}

TEST_F(watch, the_grace_period_starts_when_both_directions_are_closed) {
    apply({.limits = {.bytes_from = {0, 100}}, .grace_ms = 5000});
    wait(60s);
    send(callee, 100);
    wait(60s);
    EXPECT_EQ(news(), "caller near 0;caller reached 0;callee near 60;callee reached 60;ended 65;");
    EXPECT_EQ(ended_, end_reason::volume_limit);
}

TEST_F(watch, time_runs_without_traffic_and_from_the_start_after_a_raise) {
    apply({.limits = {.time_ms = 10'000}, .grace_ms = 30'000});
    EXPECT_EQ(meter_.deadline.load(), start_ + 10s);
    wait(15s);
    EXPECT_EQ(news(), "time near 8;time reached 10;");
    apply({.limits = {.time_ms = 100'000}, .grace_ms = 30'000});
    wait(1h);
    EXPECT_EQ(news(), "time near 80;time reached 100;ended 130;");
    EXPECT_EQ(ended_, end_reason::time_limit);
    EXPECT_EQ(watch_.usage(now_).time_ms, 100'000U);
}

TEST_F(watch, a_time_limit_that_passed_just_before_a_raise_is_still_reported) {
    apply({.limits = {.time_ms = 10'000}});
    now_ += 10s;
    apply({.limits = {.time_ms = 100'000}});
    EXPECT_EQ(news(), "time near 10;time reached 10;");
    EXPECT_EQ(watch_.usage(now_).reached, 0);
}

TEST_F(watch, a_lower_time_limit_takes_back_no_time_that_was_used) {
    apply({});
    wait(60s);
    apply({.limits = {.time_ms = 10'000}, .grace_ms = 5000});
    wait(60s);
    EXPECT_EQ(news(), "time near 60;time reached 60;ended 65;");
    EXPECT_EQ(watch_.usage(now_).time_ms, 60'000U);
}

TEST_F(watch, silence_ends_a_session_never_early_and_at_most_an_eighth_late) {
    apply({.idle_ms = 80'000});
    for (int packet = 0; packet < 5; ++packet) {
        wait(79s);
        send(callee, 1);
        wait(1s);
    }
    EXPECT_EQ(news(), "");
    wait(89s + 1ms);
    EXPECT_EQ(ended_, end_reason::idle);
}

TEST_F(watch, time_on_hold_or_blocked_is_not_silence) {
    apply({});
    wait(100s);
    apply({.limits = {.bytes = 0}, .idle_ms = 10'000});
    wait(100s);
    apply({.idle_ms = 10'000});
    wait(100s);
    EXPECT_EQ(news(), "volume near 100;volume reached 100;ended 210;");
}

// The bytes that pass in ten seconds, of 1000 a millisecond from each sender.
per_side<byte_count> flood(session_policer& policer, instant start) {
    per_side<byte_count> passed{};
    for (instant now = start; now < start + 10s; now += 1ms) {
        for (const side from : both_sides) {
            passed[from] += policer.admit(from, 1000, now) ? 1000 : 0;
        }
    }
    return passed;
}

TEST(rate, allows_the_rate_and_one_burst_however_long_the_pause) {
    session_policer policer;
    policer.set_limits({.rate = 800'000});
    for (const auto start : {1h, 2h}) {
        const auto passed = flood(policer, instant(start));
        EXPECT_EQ(passed[caller] + passed[callee], 1'010'000U);
    }
}

TEST(rate, a_direction_pays_only_for_what_passes) {
    session_policer policer;
    policer.set_limits({.rate = 8'000'000, .rate_from = {0, unlimited}});
    EXPECT_EQ(flood(policer, instant(1h)), (per_side<byte_count>{0, 10'000'000}));
}

// The bytes that pass in a minute from a sender that sends until a segment is dropped, and then pauses.
byte_count send_with_pauses(milliseconds pause) {
    session_policer policer;
    policer.set_limits({.rate = 2'000'000});
    tcp_pace pace;
    byte_count passed = 0;
    for (instant now(1h); now <= instant(1h + 1min); now += pause) {
        while (pace.admit(policer, caller, 1448, now)) {
            passed += 1448;
        }
    }
    return passed;
}

TEST(rate, a_tcp_sender_loses_nothing_to_its_retransmission_timer) {
    constexpr byte_count a_minute_and_a_burst = 250'000 * 60 + 25'000;
    for (const auto pause : {200ms, 300ms, 1000ms}) {
        EXPECT_GE(send_with_pauses(pause), a_minute_and_a_burst);
        EXPECT_LE(send_with_pauses(pause), a_minute_and_a_burst + 1448);
    }
    EXPECT_LE(send_with_pauses(3s), 21 * (25'000U + 1448));
}

TEST(rate, a_new_rate_has_saved_nothing) {
    session_policer policer;
    tcp_pace pace;
    policer.set_limits({.rate = 0});
    EXPECT_FALSE(pace.admit(policer, caller, 1000, instant(1h)));
    policer.set_limits({.rate = 8000});
    EXPECT_TRUE(pace.admit(policer, caller, 1000, instant(1h + 1s)));
    EXPECT_FALSE(pace.admit(policer, caller, 1000, instant(1h + 1s)));
}

TEST(header_allowance, saves_little_however_much_was_earned_and_however_long_the_pause) {
    header_allowance allowance;
    const std::atomic<std::uint32_t> peer_segments{1'000'000};
    const auto spend = [&](instant now) {
        std::uint32_t spent = 0;
        while (allowance.take(32, peer_segments, now)) {
            spent += 32;
        }
        return spent;
    };
    EXPECT_EQ(spend(instant(1h)), 65'536U + 4096);
    EXPECT_EQ(spend(instant(1h + 1s)), 128U);
    EXPECT_EQ(spend(instant(2h)), 4096U);
}

TEST(rate, a_new_rate_forgives_the_debt_and_the_same_rate_does_not) {
    session_policer policer;
    const instant now(1h);
    policer.set_limits({.rate = 8});
    EXPECT_TRUE(policer.admit(caller, 65'535, now));
    policer.set_limits({.rate = 8});
    EXPECT_FALSE(policer.admit(caller, 1, now + 1h));
    policer.set_limits({.rate = 16});
    EXPECT_TRUE(policer.admit(caller, 1, now + 1h));
}

}  // namespace
}  // namespace mcrelay::dataplane
