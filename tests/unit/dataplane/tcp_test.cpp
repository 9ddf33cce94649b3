#include <algorithm>
#include <random>
#include <span>
#include <vector>

#include <gtest/gtest.h>

#include "dataplane/pipeline/checksum.hpp"
#include "dataplane/pipeline/headers.hpp"
#include "dataplane/pipeline/splice_connection.hpp"

namespace mcrelay::dataplane {
namespace {

// The bytes that were charged.
std::uint32_t pass(tcp_ledger& ledger, std::uint32_t sequence, std::uint32_t size) {
    const auto cost = ledger.assess(sequence, size).value();
    ledger.record(sequence, cost);
    return cost.fresh;
}

std::size_t gaps_in(const std::vector<char>& paid) {
    std::size_t gaps = 0;
    for (std::size_t at = 1; at < paid.size(); ++at) {
        gaps += paid[at] > paid[at - 1] ? 1 : 0;
    }
    return gaps;
}

TEST(ledger, one_resend_beyond_the_ration_passes_every_ten_seconds) {
    tcp_ledger ledger;
    std::vector<int> passed_at;
    for (int second = 1; second <= 35; ++second) {
        if (ledger.take_spare_resend(instant(std::chrono::seconds(second)))) {
            passed_at.push_back(second);
        }
    }
    EXPECT_EQ(passed_at, (std::vector{11, 21, 31}));
}

TEST(ledger, agrees_with_a_bitmap_across_the_sequence_wrap) {
    constexpr std::size_t length = 2000, reach = 600, largest = 12;
    unsigned refusals = 0;
    for (unsigned seed = 1; seed <= 8; ++seed) {
        std::mt19937 random(seed);
        const auto first = static_cast<std::uint32_t>(0 - random() % length);
        tcp_ledger ledger;
        ledger.restart(first);
        std::vector<char> paid(length + reach + largest);
        for (std::size_t next = 0; next < length;) {
            const auto offset =
                random() % 4 == 0 ? next - std::min(next, random() % 8) : next + random() % reach;
            const auto size = static_cast<std::uint32_t>(1 + random() % largest);
            const auto sequence = static_cast<std::uint32_t>(first + offset);
            auto after = paid;
            const auto bytes = std::span(after).subspan(offset, size);
            const auto fresh = std::ranges::count(bytes, 0);
            std::ranges::fill(bytes, 1);

            const auto cost = ledger.assess(sequence, size);
            ASSERT_EQ(cost.has_value(), gaps_in(after) <= tcp_ledger::most_gaps) << "seed " << seed;
            if (!cost) {
                ++refusals;
                continue;
            }
            ASSERT_EQ(cost->fresh, fresh) << "seed " << seed;
            ASSERT_EQ(cost->resent, size - fresh);
            ledger.record(sequence, *cost);
            paid = after;
            next = static_cast<std::size_t>(std::ranges::find(paid, 0) - paid.begin());
            ASSERT_EQ(ledger.next_sequence(), static_cast<std::uint32_t>(first + next));
        }
    }
    EXPECT_GT(refusals, 0U);
}

TEST(ledger, charges_a_stream_longer_than_the_sequence_space) {
    tcp_ledger ledger;
    ledger.restart(5);
    for (std::uint64_t sent = 0; sent < 1ULL << 33U; sent += 1U << 24U) {
        ASSERT_EQ(pass(ledger, static_cast<std::uint32_t>(5 + sent), 1U << 24U), 1U << 24U);
    }
    EXPECT_FALSE(ledger.assess(5 + (1U << 30U), 1));
    EXPECT_FALSE(ledger.assess(4 - (1U << 30U), 1));
}

TEST(ledger, resends_are_earned_by_paid_bytes_and_not_by_reconnecting) {
    for (const auto& [paid, allowance] : {std::pair{0U, 0U}, {100, 850}, {1'000'000, 532'768}}) {
        tcp_ledger ledger;
        pass(ledger, 0, paid);
        EXPECT_TRUE(ledger.may_resend(allowance));
        EXPECT_FALSE(ledger.may_resend(allowance + 1));
        EXPECT_EQ(pass(ledger, paid - allowance, allowance), 0U);
        ledger.restart(0);
        EXPECT_FALSE(ledger.may_resend(1));
        EXPECT_EQ(pass(ledger, 0, 10), 10U);
    }
}

constexpr std::uint16_t client_port = 40'000, other_port = 40'001, listening_port = 2855;
constexpr std::uint8_t syn_ack = tcp::syn | tcp::ack, fin_ack = tcp::fin | tcp::ack;
constexpr std::optional<drop_reason> passes;

// The caller connects. Its first byte is 101, and the callee's is 901.
class spliced : public testing::Test {
protected:
    std::optional<drop_reason> send(side from, std::uint8_t flags, std::uint32_t sequence,
                                    std::uint16_t size = 0, std::uint16_t port = 0) {
        const auto usual_port = from == caller ? client_port : listening_port;
        const tcp_segment segment{sequence, port != 0 ? port : usual_port, size, flags};
        if (const auto refusal = connection_.follow(from, segment, listening_port)) {
            return refusal;
        }
        if (size > 0) {
            charged_ += pass(connection_.ledger(from), segment.first_byte(), size);
        }
        connection_.note_passed(from, segment);
        return passes;
    }

    void shake_hands(std::uint16_t port = client_port) {
        EXPECT_EQ(send(caller, tcp::syn, 100, 0, port), passes);
        EXPECT_EQ(send(callee, syn_ack, 900), passes);
        EXPECT_EQ(send(caller, tcp::ack, 101, 0, port), passes);
    }

    splice_connection connection_;
    byte_count charged_ = 0;
};

TEST_F(spliced, only_the_connecting_side_opens_and_no_data_comes_first) {
    EXPECT_EQ(send(caller, tcp::ack, 101, 10), drop_reason::tcp_no_connection);
    EXPECT_EQ(send(callee, tcp::syn, 900), drop_reason::tcp_unexpected_syn);
    EXPECT_FALSE(connection_.needs_reset());
    EXPECT_EQ(send(caller, tcp::syn, 100), passes);
    EXPECT_EQ(send(caller, tcp::ack, 101, 10), drop_reason::tcp_no_connection);
    EXPECT_EQ(send(caller, syn_ack, 100), drop_reason::tcp_unexpected_syn);
    EXPECT_EQ(connection_.port_of(caller), client_port);
    EXPECT_EQ(connection_.port_of(callee), listening_port);
    EXPECT_TRUE(connection_.needs_reset());
}

TEST_F(spliced, a_repeated_handshake_restarts_no_count) {
    shake_hands();
    send(caller, tcp::ack, 101, 10);
    send(callee, tcp::ack, 901, 20);
    shake_hands();
    send(caller, tcp::ack, 101, 10);
    EXPECT_EQ(charged_, 30U);
    EXPECT_EQ(connection_.next_sequence(caller), 111U);
    EXPECT_EQ(connection_.next_sequence(callee), 921U);
}

TEST_F(spliced, data_in_a_syn_is_charged_once_and_a_second_cookie_is_followed) {
    send(caller, tcp::syn, 100, 10);
    send(callee, syn_ack, 500);
    send(callee, syn_ack, 900);
    send(caller, tcp::ack, 101, 10);
    EXPECT_EQ(charged_, 10U);
    EXPECT_EQ(connection_.next_sequence(callee), 901U);
}

TEST_F(spliced, strays_do_not_displace_a_live_connection) {
    shake_hands();
    EXPECT_EQ(send(caller, tcp::syn, 100, 0, other_port), drop_reason::tcp_unexpected_syn);
    EXPECT_EQ(send(caller, tcp::syn, 5000), drop_reason::tcp_unexpected_syn);
    EXPECT_EQ(send(callee, syn_ack, 5000), drop_reason::tcp_unexpected_syn);
    EXPECT_EQ(send(caller, tcp::rst, 101, 0, other_port), drop_reason::tcp_no_connection);
    EXPECT_EQ(send(caller, tcp::rst, 102), passes);
    EXPECT_TRUE(connection_.needs_reset());
}

TEST_F(spliced, an_inexact_reset_does_not_end_a_handshake_that_was_answered) {
    send(caller, tcp::syn, 100);
    send(callee, syn_ack, 900);
    send(callee, tcp::rst, 5000);
    send(caller, tcp::ack, 101);
    EXPECT_TRUE(connection_.needs_reset());
}

TEST_F(spliced, a_refused_or_reset_connection_can_be_made_again) {
    send(caller, tcp::syn, 100);
    send(callee, tcp::rst | tcp::ack, 0);
    EXPECT_FALSE(connection_.needs_reset());
    shake_hands();
    send(caller, tcp::ack, 101, 10);
    send(callee, tcp::rst, 901);
    EXPECT_FALSE(connection_.needs_reset());

    shake_hands(other_port);
    EXPECT_EQ(send(caller, tcp::ack, 111, 10), drop_reason::tcp_no_connection);
    send(caller, tcp::ack, 101, 10, other_port);
    EXPECT_EQ(charged_, 20U) << "the same numbers on a new connection are new bytes";
}

TEST_F(spliced, closes_once_both_fins_and_the_data_before_them_have_passed) {
    shake_hands();
    send(callee, fin_ack, 901);
    EXPECT_EQ(connection_.next_sequence(callee), 902U);
    send(caller, fin_ack, 111, 10);
    EXPECT_TRUE(connection_.needs_reset());
    send(caller, tcp::ack, 101, 10);
    EXPECT_FALSE(connection_.needs_reset());
    EXPECT_EQ(send(callee, tcp::ack, 902), passes);

    shake_hands(other_port);
    send(caller, fin_ack, 101, 0, other_port);
    EXPECT_TRUE(connection_.needs_reset()) << "the old connection's FIN is forgotten";
}

TEST_F(spliced, each_direction_has_one_owner_at_a_time) {
    const auto owned = connection_.try_own(caller);
    EXPECT_TRUE(owned);
    EXPECT_FALSE(connection_.try_own(caller));
    EXPECT_TRUE(connection_.try_own(callee));
}

// RFC 1071 section 4.1, in the byte order of the wire.
std::uint16_t plain_checksum(std::span<const std::uint8_t> bytes) {
    std::uint32_t sum = 0;
    for (std::size_t at = 0; at < bytes.size(); ++at) {
        sum += at % 2 == 0 ? bytes[at] << 8U : bytes[at];
        sum = (sum & 0xffffU) + (sum >> 16U);
    }
    return __builtin_bswap16(static_cast<std::uint16_t>(~sum));
}

TEST(checksums, agree_with_the_plain_loop_at_any_length_and_alignment) {
    std::vector<std::uint8_t> noise(65'540), ones(noise.size(), 0xff), zeros(noise.size());
    std::ranges::generate(noise, std::minstd_rand());
    for (const auto* data : {&noise, &ones, &zeros}) {
        for (const std::size_t size : {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 20, 1499, 1500, 65'535}) {
            for (std::size_t offset = 0; offset < 4; ++offset) {
                const auto bytes = std::span(*data).subspan(offset, size);
                EXPECT_EQ(checksum::of(bytes.data(), size).field(), plain_checksum(bytes)) << size;
            }
        }
    }
}

TEST(checksums, an_update_keeps_a_good_one_good_and_a_bad_one_bad) {
    std::minstd_rand random;
    for (int round = 0; round < 1000; ++round) {
        std::array<std::uint8_t, 21> bytes{};
        std::ranges::generate(std::span(bytes).subspan(2), std::ref(random));
        const bool is_good = round % 2 == 0;
        store(bytes.data(), static_cast<std::uint16_t>(plain_checksum(bytes) ^ (is_good ? 0 : 0x10)));
        const auto without = checksum::stored_at(bytes.data()) - checksum::of(&bytes[4], 4);
        std::ranges::generate(std::span(bytes).subspan(4, 4), std::ref(random));
        store(bytes.data(), (without + checksum::of(&bytes[4], 4)).field());
        EXPECT_EQ(plain_checksum(bytes) == 0, is_good);
        EXPECT_EQ(checksum::of(bytes.data(), bytes.size()).is_valid(), is_good);
    }
    EXPECT_EQ(checksum(0xffff).udp_field(), 0xffff);
}

TEST(checksums, one_pseudo_header_serves_both_families) {
    for (const auto& [from, to] : {std::pair{"192.0.2.1", "10.0.0.2"}, {"2001:db8::1", "2001:db8::fffe"}}) {
        const auto source = ip_address::parse(from).value(), destination = ip_address::parse(to).value();
        std::vector<std::uint8_t> bytes{0, 17, 0xff, 0xf0};
        std::ranges::copy(source.bytes(), std::back_inserter(bytes));
        std::ranges::copy(destination.bytes(), std::back_inserter(bytes));
        EXPECT_EQ(checksum::of_pseudo_header(source, destination, 17, 0xfff0).field(), plain_checksum(bytes));
    }
}

}  // namespace
}  // namespace mcrelay::dataplane
