#include <gmock/gmock.h>

#include "common/error.hpp"
#include "control/ng/replies.hpp"
#include "control/ng/request.hpp"
#include "control/service/recent.hpp"

namespace mcrelay::control::ng {
namespace {

using namespace std::chrono_literals;
using testing::HasSubstr;
using testing::ThrowsMessage;

std::string strings(std::initializer_list<std::string_view> texts) {
    std::string bytes;
    for (const auto text : texts) {
        bytes += fmt::format("{}:{}", text.size(), text);
    }
    return bytes;
}

std::string flags(std::initializer_list<std::string_view> words) {
    return "5:flagsl" + strings(words) + "e";
}

request decoded(std::string_view verb, const std::string& entries) {
    const auto bytes = "d" + strings({"sdp", "v=0", "call-id", "c", "command", verb}) + entries + "e";
    return decode(bencode::parse(bytes));
}

TEST(bencode, reads_unsorted_keys_and_any_bytes) {
    const std::string bytes("d1:zi-12e1:al3:e\0:dee0:0:e\r\n", 28);
    const auto message = bencode::parse(bytes);
    EXPECT_EQ(message.find("z")->text, "-12");
    EXPECT_EQ(message.find("a")->items.at(0).text, std::string_view("e\0:", 3));
    EXPECT_EQ(message.find("a")->items.at(1).type, bencode::kind::dictionary);
    EXPECT_EQ(message.find("b"), nullptr);
}

TEST(bencode, every_start_of_a_value_is_unfinished) {
    const std::string_view bytes = "d3:keyl10:0123456789i-5ee1:nd0:0:ee";
    for (std::size_t size = 0; size < bytes.size(); ++size) {
        EXPECT_TRUE(bencode::is_unfinished(bytes.substr(0, size))) << size;
        EXPECT_THROW(bencode::parse(bytes.substr(0, size)), error) << size;
    }
    EXPECT_FALSE(bencode::is_unfinished(bytes));
}

TEST(bencode, malformed_or_oversized_input_is_refused_without_waiting_for_more) {
    const auto list_of = [](std::size_t count) {
        std::string bytes = "l";
        while (count-- > 0) {
            bytes += "0:";
        }
        return bytes + "e";
    };
    EXPECT_NO_THROW(bencode::parse(list_of(4095)));
    EXPECT_NO_THROW(bencode::parse("lllllllleeeeeeee"));
    const std::vector<std::pair<std::string, std::string>> cases{
        {"x", "byte 0: expected a value"},
        {"d1:ae", "byte 4: expected a value"},
        {"di1e1:ae", "expected a key"},
        {"-1:a", "expected a value"},
        {"ie", "expected an integer"},
        {"i" + std::string(21, '1'), "expected an integer"},
        {"dede", "more follows the end"},
        {"131073:", "a string is longer"},
        {"18446744073709551616:", "a string is longer"},
        {"lllllllll", "nested more than 8 deep"},
        {list_of(4096), "more than 4096 values"},
        {"131072:" + std::string(131'070, 'x'), "the request is longer than 131072 bytes"},
    };
    for (const auto& each : cases) {
        EXPECT_THAT([&] { bencode::parse(each.first); }, ThrowsMessage<error>(HasSubstr(each.second)));
        EXPECT_FALSE(bencode::is_unfinished(each.first)) << each.second;
    }
}

TEST(bencode, writes_sorted_keys) {
    bencode::dictionary inner;
    inner.add("n", std::uint64_t{7});
    EXPECT_EQ(bencode::dictionary().add("z", "").add("a", inner).add("m", "text").encoded(),
              "d1:ad1:ni7ee1:m4:text1:z0:e");
}

TEST(recent, forgets_by_age_and_then_by_budget) {
    const instant start;
    recent<int> kept(30s, 2 * (recent<int>::overhead + 11));
    kept.put("a", 1, 10, start);
    kept.put("b", 2, 10, start);
    kept.put("a", 3, 10, start + 1s);
    EXPECT_EQ(*kept.find("b", start + 29s), 2);
    EXPECT_EQ(kept.find("b", start + 30s), nullptr);

    kept.put("c", 4, 10, start + 2s);
    EXPECT_EQ(kept.find("b", start + 2s), nullptr);
    EXPECT_EQ(*kept.find("a", start + 30s), 3);
    kept.put("huge", 5, 1000, start + 2s);
    EXPECT_EQ(kept.find("huge", start + 2s), nullptr);
}

TEST(request, an_offer_takes_flags_in_either_form_and_ignores_those_of_rtpengine) {
    const auto asked = decoded(
        "offer",
        strings({"max-bytes", "10MB", "ICE", "remove", "ICE", "force", "priority", "imminent-peril"}) +
            "17:max-message-bytesi0e9:directionl1:a1:be13:received froml3:IP63:::2e7:replacel6:origine" +
            flags({"trust-address", "max-time=PT5M", "max-rate-from-callee=64kbit/s", "group", "pass=2",
                   "to-format=gre-in-udp", "address-family=IP6", "from-hide-topology",
                   "resource-priority=mcpttp.15"}));
    const auto& offer = asked.offer;
    EXPECT_EQ(offer.limits.bytes, 10'000'000);
    EXPECT_EQ(offer.limits.message_bytes, 0);
    EXPECT_EQ(offer.limits.time_ms, 300'000);
    EXPECT_EQ(offer.limits.rate_from[callee], 64'000);
    EXPECT_FALSE(offer.limits.rate_from[caller]);
    EXPECT_EQ(offer.priority, imminent_peril);
    EXPECT_EQ(offer.resource_priority, "mcpttp.15");
    EXPECT_EQ(offer.ref.pass, "2");
    EXPECT_EQ(offer.offerer.interface + offer.answerer.interface, "ab");
    EXPECT_EQ(offer.offerer.signalling_address, ip_address::parse("::2"));
    EXPECT_EQ(offer.offerer.hide_topology, true);
    EXPECT_EQ(offer.answerer.format, transport::gre_in_udp);
    EXPECT_EQ(offer.answerer.family, ip_family::v6);
    EXPECT_TRUE(offer.starts_group);
}

TEST(request, flags_choose_what_a_command_does) {
    EXPECT_EQ(decoded("offer", flags({"member=m"})).action, variant::add_member);
    EXPECT_EQ(decoded("offer", flags({"member=m", "attach-leg=p"})).action, variant::attach);
    EXPECT_EQ(decoded("delete", flags({"member="})).action, variant::remove_member);
    EXPECT_EQ(decoded("query", flags({"member=m"})).action, variant::plain);
    EXPECT_EQ(decoded("query", flags({"rollback"})).action, variant::roll_back);
    EXPECT_EQ(decoded("answer", flags({"rollback", "pre-establish"})).action, variant::plain);
}

TEST(request, a_repeated_or_doubtful_flag_is_refused) {
    const std::vector<std::pair<std::string, std::string>> cases{
        {strings({"max-bytes", "1", "max-bytes", "unlimited"}), "max-bytes is given twice"},
        {strings({"max-bytes", "1"}) + flags({"max-bytes=1"}), "max-bytes is given twice"},
        {flags({"gre-key=1"}) + flags({"gre-key=2"}), "gre-key is given twice"},
        {flags({"priority=normal", "priority=emergency"}), "priority is given twice"},
        {strings({"command", "delete"}), "command is given twice"},
        {flags({"sdp=v=0"}), "sdp is given twice"},
        {flags({"max-time"}), "max-time needs one value"},
        {flags({"max-bytes="}), "max-bytes: "},
        {"9:max-bytesi-1e", "max-bytes: "},
        {flags({"max-byte=1"}), "there is no limit \"max-byte\""},
        {flags({"group=no"}), "group takes no value"},
        {flags({"relay-gre-key=4294967296"}), "is not a number from 0 to 4294967295"},
        {flags({"priority=high"}), "is not one of normal, imminent-peril, emergency"},
        {flags({"direction=a", "direction=b", "direction=c"}), "direction names two interfaces"},
        {flags({"direction=a", "from-interface=b"}), "direction names two interfaces"},
        {flags({"member=m", "pre-establish"}), "give only one of"},
        {"13:received-froml3:IP44:hoste", "received-from \"host\" is not an IP address"},
        {strings({"from-tag", "a\nb"}), "is not plain text"},
        {"5:flagsli1ee", "flags must be a list of strings"},
    };
    for (const auto& each : cases) {
        EXPECT_THAT([&] { decoded("offer", each.first); }, ThrowsMessage<error>(HasSubstr(each.second)));
    }
}

TEST(replies, show_the_keys_of_the_fork_that_either_tag_names) {
    session_view view{.names = {"c", "a", "b2"}};
    for (const std::uint32_t fork : {1, 2}) {
        auto& line = view.media.emplace_back(media_view{.callee_tag = fmt::format("b{}", fork)});
        line.media.flow.legs[caller].gre_key = fork;
    }
    const auto shown = [&](const char* from_tag, const char* to_tag) {
        return session_reply(view, {"c", from_tag, to_tag}).encoded();
    };
    EXPECT_THAT(shown("a", "b1"), HasSubstr(strings({"relay-gre-key", "1"})));
    EXPECT_THAT(shown("b1", "a"), HasSubstr(strings({"relay-gre-key", "1"})));
    EXPECT_THAT(shown("a", ""), HasSubstr(strings({"relay-gre-key", "2"})));
}

}  // namespace
}  // namespace mcrelay::control::ng
