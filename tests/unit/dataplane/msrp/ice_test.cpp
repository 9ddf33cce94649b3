#include "dataplane/msrp/ice.hpp"

#include <map>
#include <random>
#include <vector>

#include <gtest/gtest.h>

#include "tests/unit/dataplane/msrp/stun.hpp"

namespace mcrelay::dataplane::msrp {
namespace {

using namespace std::string_literals;
using namespace stun_builder;

std::string success() {
    return stun(0x0101).add(0x0020, "\x00\x01\xa1\x47\xe1\x12\xa6\x43"s).sign().frame();
}

stun refusal(int code, const std::string& reason, unsigned type = 0x0111) {
    return stun(type).add(0x0009, big_endian(code / 100, 3) + big_endian(code % 100, 1) + reason);
}

struct ice : testing::Test {
    std::map<std::string, std::string, std::less<>> legs{{user, password}, {"new:names", "another"}};
    ice_stream stream{*ip_endpoint::parse("192.0.2.1:32853")};
    std::string data;
    std::string to_peer;

    bool take(std::string_view bytes) {
        const auto passwords = [&](std::string_view name) {
            const auto leg = legs.find(name);
            return leg == legs.end() ? nullptr : &leg->second;
        };
        return stream.receive(bytes, passwords, data, to_peer);
    }

    std::string reply_to(std::string_view bytes) {
        EXPECT_TRUE(take(bytes));
        return std::exchange(to_peer, {});
    }

    void pass_a_check() { ASSERT_EQ(reply_to(check().sign().frame()), success()); }
};

TEST_F(ice, a_valid_check_gets_a_signed_response_and_nominates_nothing) {
    pass_a_check();
    EXPECT_EQ(stream.user_name(), user);
    EXPECT_FALSE(stream.take_nomination());
    EXPECT_EQ(data, "");
}

TEST_F(ice, an_ipv6_address_is_mapped_with_the_transaction) {
    stream = ice_stream(*ip_endpoint::parse("[2001:db8:1234:5678:11:2233:4455:6677]:32853"));
    const auto mapped = "\x00\x02\xa1\x47\x01\x13\xa9\xfa\xa5\xd3\xf1\x79\xbc\x25\xf4\xb5\xbe\xd2\xb9\xd9"s;
    EXPECT_EQ(reply_to(check().sign().frame()), stun(0x0101).add(0x0020, mapped).sign().frame());
}

TEST_F(ice, a_nomination_is_reported_once_and_only_for_its_own_names) {
    ASSERT_TRUE(take(nomination().sign().frame() + check().sign().frame()));
    EXPECT_TRUE(stream.take_nomination());
    EXPECT_FALSE(stream.take_nomination());

    ASSERT_TRUE(take(nomination().sign().frame() + check("new:names").sign("another").frame()));
    EXPECT_EQ(stream.user_name(), "new:names");
    EXPECT_FALSE(stream.take_nomination());
}

TEST_F(ice, a_refused_check_gets_its_error_and_changes_nothing) {
    const auto bad = refusal(400, "Bad Request").frame();
    const auto unauthorized = refusal(401, "Unauthorized").frame();
    const std::vector<std::tuple<const char*, std::string, std::string>> cases{
        {"no attributes", framed(stun().without_fingerprint()), bad},
        {"no user name", stun().add(0x0025).sign().frame(), bad},
        {"an unsigned user name", stun().add(0x0025).sign().add(0x0006, user).frame(), bad},
        {"no integrity", nomination().frame(), bad},
        {"short integrity", nomination().add(0x0008, "four").frame(), bad},
        {"no fingerprint", framed(nomination().sign().without_fingerprint()), bad},
        {"a wrong fingerprint", framed(nomination().sign().add(0x8028, "four").without_fingerprint()), bad},
        {"another method", stun(0x0003).add(0x0006, user).sign().frame(),
         refusal(400, "Bad Request", 0x0113).frame()},
        {"a wrong password", nomination().sign("guess").frame(), unauthorized},
        {"another leg's password", nomination().sign("another").frame(), unauthorized},
        {"swapped names", nomination("h6vY:evtj").sign().frame(), unauthorized},
        {"an empty name", nomination("").sign().frame(), unauthorized},
        {"an unknown attribute", nomination().add(0x7777, "x").sign().frame(),
         refusal(420, "Unknown Attribute").add(0x000a, "ww").sign().frame()},
        {"also controlled", stun().add(0x0006, user).add(0x8029, "tiebreak").add(0x0025).sign().frame(),
         refusal(487, "Role Conflict").sign().frame()},
    };
    for (const auto& [description, request, response] : cases) {
        SCOPED_TRACE(description);
        EXPECT_EQ(reply_to(request), response);
        EXPECT_EQ(stream.user_name(), "");
        EXPECT_FALSE(stream.take_nomination());
    }
}

TEST_F(ice, optional_attributes_and_those_after_the_signature_are_ignored) {
    auto request = check().add(0xc057, "cost").sign().add(0x001c, std::string(32, 's')).add(0x0025);
    EXPECT_EQ(reply_to(request.frame()), success());
    EXPECT_FALSE(stream.take_nomination());
}

TEST_F(ice, indications_responses_and_empty_frames_are_ignored) {
    const auto noise = stun(0x0011).frame() + stun(0x0011).add(0x0006, user).add(0x0025).sign().frame() +
                       success() + refusal(401, "No").frame() + framed("");
    EXPECT_EQ(reply_to(noise), "");
    EXPECT_EQ(stream.user_name(), "");
    pass_a_check();
    EXPECT_EQ(reply_to(noise), "");
    EXPECT_EQ(data, "");
    EXPECT_FALSE(stream.take_nomination());
}

TEST_F(ice, sixteen_failures_in_a_row_end_it) {
    const auto wrong = check().sign("guess").frame();
    for (int round = 0; round < 2; ++round) {
        to_peer.clear();
        pass_a_check();
        for (unsigned count = 1; count < ice_stream::most_failed_checks; ++count) {
            ASSERT_TRUE(take(wrong));
        }
    }
    EXPECT_FALSE(take(wrong));
}

TEST_F(ice, data_needs_a_valid_check_first) {
    EXPECT_FALSE(take(check().sign("guess").frame() + framed("MSRP")));
    EXPECT_EQ(data, "");
}

TEST_F(ice, a_stranger_cannot_begin_a_large_frame) {
    EXPECT_FALSE(take("\xff\xff"));
}

TEST_F(ice, frames_may_be_cut_anywhere) {
    const std::string large(0xffff, 'x');
    const auto bytes = check().sign().frame() + framed("a") + framed("") + nomination().sign().frame() +
                       framed(large) + framed("z");
    for (const std::size_t step : {1, 2, 3, 7, 100, 70000}) {
        for (std::size_t at = 0; at < bytes.size(); at += step) {
            ASSERT_TRUE(take(std::string_view(bytes).substr(at, step)));
        }
        EXPECT_EQ(std::exchange(data, {}), "a" + large + "z");
        EXPECT_EQ(std::exchange(to_peer, {}), success() + success());
        EXPECT_EQ(stream.unfinished(), 0U);
    }
    ASSERT_TRUE(take(framed("abcd").substr(0, 5)));
    EXPECT_EQ(stream.unfinished(), 5U);
}

TEST_F(ice, what_is_like_stun_but_for_its_fingerprint_is_data) {
    pass_a_check();
    const auto lookalike = check().sign().add(0x8028, "four").without_fingerprint();
    EXPECT_EQ(reply_to(framed(lookalike)), "");
    EXPECT_EQ(data, lookalike);
}

TEST_F(ice, sent_frames_are_bounded_and_never_stun) {
    pass_a_check();
    const auto full_frame = stun().add(0x8022, std::string(16384 - 32, 's')).finished();
    for (const auto& payload :
         {""s, check().sign().finished(), full_frame + full_frame, std::string(100000, 'x')}) {
        std::string wire;
        ice_stream::send(payload, wire);
        for (std::size_t at = 0; at < wire.size(); at += 2 + number_at(wire, at)) {
            EXPECT_LE(number_at(wire, at), 16384U);
            EXPECT_GT(number_at(wire, at), 0U);
        }
        EXPECT_EQ(reply_to(wire), "");
        EXPECT_EQ(std::exchange(data, {}), payload);
    }
}

TEST_F(ice, odd_attributes_pass_no_check_and_print_nothing) {
    std::mt19937 random(1);
    testing::internal::CaptureStderr();
    for (int round = 0; round < 5000; ++round) {
        auto request = check();
        for (auto count = random() % 4; count > 0; --count) {
            request.add(random() % 0x30 + random() % 2 * 0x8000,
                        std::string(random() % 24, static_cast<char>(random() % 3)));
        }
        auto bytes = request.sign("guess").frame();
        if (round % 2 == 0) {
            bytes[22 + random() % (bytes.size() - 22)] = static_cast<char>(random());
        }
        stream = ice_stream({});
        EXPECT_EQ(number_at(reply_to(bytes), 2), 0x0111U);
    }
    EXPECT_EQ(testing::internal::GetCapturedStderr(), "");
}

}  // namespace
}  // namespace mcrelay::dataplane::msrp
