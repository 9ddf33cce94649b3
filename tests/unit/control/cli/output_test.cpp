#include <gmock/gmock.h>
#include <google/protobuf/text_format.h>

#include "control/cli/json.hpp"
#include "control/cli/node_text.hpp"
#include "control/cli/session_text.hpp"
#include "control/cli/usage_text.hpp"

namespace mcrelay::cli {
namespace {

using testing::HasSubstr;
using testing::Not;

template <typename Message>
Message make(const std::string& fields) {
    Message message;
    EXPECT_TRUE(google::protobuf::TextFormat::ParseFromString(fields, &message));
    return message;
}

template <typename Message>
std::string json_of(const std::string& fields) {
    return to_json(make<Message>(fields), json_layout::one_line);
}

TEST(Json, PrintsDefaultsButNotUnsetOptionalFields) {
    EXPECT_EQ(json_of<v1::Traffic>(""), R"({"bytes":0,"packets":0,"gate_closed":false})");
    EXPECT_EQ(json_of<v1::Limits>("max_bytes: 0"), R"({"max_bytes":0})");
    EXPECT_EQ(json_of<v1::DeleteSessionReply>(""), R"({"sessions":[]})");
}

TEST(Json, KeepsNumbersExactAndTimesReadable) {
    EXPECT_EQ(
        json_of<v1::Event>("sequence: 18446744073709551615 time { seconds: 86400 nanos: 5000000 } "
                           "type: EVENT_TYPE_LIMIT_REACHED"),
        R"({"sequence":18446744073709551615,"time":"1970-01-02T00:00:00.005Z","type":"limit-reached"})");
}

TEST(Json, SpellsEnumsAsWords) {
    EXPECT_EQ(word_for(v1::PRIORITY_IMMINENT_PERIL), "imminent-peril");
    EXPECT_EQ(word_for(v1::TRANSPORT_GRE_IN_UDP), "gre-in-udp");
    EXPECT_EQ(word_for(*v1::SessionState_descriptor(), 99), "99");
    EXPECT_THAT(json_of<v1::Session>("reached_limits: [LIMIT_KIND_VOLUME_FROM_CALLER, LIMIT_KIND_TIME]"),
                HasSubstr(R"("reached_limits":["volume-from-caller","time"])"));
}

TEST(Json, SortsMaps) {
    EXPECT_THAT(json_of<v1::Stats>("drops { key: 'b' value: 0 } drops { key: 'a' value: 2 }"),
                HasSubstr(R"("drops":{"a":2,"b":0})"));
    EXPECT_THAT(json_of<v1::Stats>(""), HasSubstr(R"("drops":{})"));
}

TEST(Json, ABodyIsTextOnlyIfItIsUtf8) {
    EXPECT_EQ(json_of<v1::NegotiationReply>(R"(body: 's=é\r\n\0')"),
              R"({"body":"s=\u00e9\r\n\u0000","notices":[]})");
    EXPECT_EQ(json_of<v1::NegotiationReply>(R"(body: 's=\377\376')"),
              R"({"body_base64":"cz3//g==","notices":[]})");
}

TEST(Table, AlignsCharactersAndKeepsItsWidths) {
    table rows({"A", "B"});
    rows.add({"café", ""});
    EXPECT_EQ(rows.take_text(), "A     B\ncafé  -\n");
    rows.add({"x", "\x1b[2J"});
    EXPECT_EQ(rows.take_text(), "x     \\x1b[2J\n");
}

TEST(SessionText, ShowsExactUsageAndEachLeg) {
    const auto text = session_text(make<v1::Session>(R"(
        state: SESSION_STATE_ENDED end_reason: END_REASON_VOLUME_LIMIT
        used_bytes: 1500123 limits { max_bytes: 2000000 max_bytes_from_callee: 0 } from_callee { gate_closed: true }
        media { legs { relay_address: "2001:db8::1" relay_port: 4754 remote_address: "2001:db8::2" gre_key: 0 } })"));
    EXPECT_THAT(text, HasSubstr("ended (volume-limit)\n"));
    EXPECT_THAT(
        text,
        HasSubstr("from callee  0        0 B                     0 B                   unlimited   closed\n"
                  "total        0        1.5 MB (1500123 bytes)  2 MB (2000000 bytes)  unlimited\n"));
    EXPECT_THAT(text, HasSubstr("[2001:db8::1]:4754  2001:db8::2  0    -    may not send\n"));
}

TEST(SessionText, AnEventIsOneLine) {
    EXPECT_EQ(
        event_line(make<v1::Event>(R"(sequence: 7 type: EVENT_TYPE_LIMIT_NEAR limit: LIMIT_KIND_TIME
                                            session { call_id: "a\nb" used_bytes: 12 used_time_ms: 90000 })")),
        "7       1970-01-01T00:00:00Z  limit-near        time                a\\x0ab  used 12 B in 1m 30s\n");
}

TEST(NodeText, StatsListOnlyTheDropsThatHappened) {
    const auto text =
        stats_text(make<v1::Stats>("drops { key: 'no_route' value: 3 } drops { key: 'unknown_key' }"));
    EXPECT_THAT(text, HasSubstr("DROP REASON  PACKETS\nno_route     3\n"));
    EXPECT_THAT(text, Not(HasSubstr("unknown_key")));
    EXPECT_THAT(stats_text({}), Not(HasSubstr("DROP REASON")));
}

TEST(csv, no_cell_can_start_a_formula_or_a_row) {
    const std::vector<std::pair<std::string, std::string>> cases{
        {"a-b@c;lr", R"("a-b@c;lr")"},
        {"", R"("")"},
        {"=1", R"("'=1")"},
        {"+1", R"("'+1")"},
        {"-1", R"("'-1")"},
        {"@a", R"("'@a")"},
        {"  =1", R"("'  =1")"},
        {"\t=1\r\n", R"("\x09=1\x0d\x0a")"},
        {"a;=1", R"("a;'=1")"},
        {R"(a","=1)", R"("a"",""=1")"},
        {"\uff1d1", "\"'\uff1d1\""},
    };
    for (const auto& [text, cell] : cases) {
        EXPECT_EQ(csv_text(text), cell);
    }
}

}  // namespace
}  // namespace mcrelay::cli
