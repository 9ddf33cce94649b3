#include <string_view>
#include <utility>
#include <vector>

#include <gmock/gmock.h>

#include "common/error.hpp"
#include "common/link/codec.hpp"

namespace mcrelay::link {
namespace {

ip_address ip(std::string_view text) {
    return ip_address::parse(text).value();
}

// No two fields are alike, so a swap shows.
const member_rules member{15, "carol", 1ULL << 59U, 16, callee, false, true, 17};
const message_rules messages{
    .legs = {{.id = 18,
              .party_path = "msrps://a/1;tcp",
              .shown_path = "msrps://b/2;tcp",
              .local = ip("2001:db8::4"),
              .connect_to = ip_endpoint{ip("2001:db8::5"), 19},
              .tls = true,
              .fingerprints = {"sha-1 01", "sha-256 02"},
              .ice = ice_rules{"relay:party", "password"},
              .connect_by_name = named_peer{"a.example", 23, ip("192.0.2.6")},
              .connection_request = 24,
              .offered_path = "msrps://b/2;tcp msrps://c/3;tcp"},
             {.id = 20, .local = ip("192.0.2.2")}},
    .rooms = {{21, room_kind::group, {member, {.may_receive = false}}}, {22, room_kind::one_to_one, {}}}};
const member_report dropped{
    member, {1, 2, 3, 4, 5}, member_state::dropped, member_drop::slow, ip_endpoint{ip("10.0.0.2"), 6}, true};
const session_rules rules{
    .id = 1ULL << 60U,
    .flows = {{.id = 2,
               .legs = {{{.local = ip("192.0.2.1"),
                          .remote = ip("10.0.0.1"),
                          .gre_key = 0xffff'ffff,
                          .pinned = true,
                          .latch = latch_rules{{}, 3}},
                         {.local = ip("2001:db8::1"),
                          .remote = ip("2001:db8::2"),
                          .local_port = 65'535,
                          .remote_port = 4,
                          .source_port = 5,
                          .carrier = transport::gre_in_udp,
                          .may_send = false,
                          .latch = latch_rules{ip("2001:db8::3"), 0}}}}},
              {.id = 6,
               .legs = {{{.carrier = transport::tcp}, {.carrier = transport::tcp}}},
               .connecting = callee}},
    .messages = messages,
    .limits = {.bytes = 0,
               .bytes_from = {7, unlimited},
               .time_ms = 8,
               .message_bytes = 9,
               .rate = 10,
               .rate_from = {11, 12}},
    .gate_closed = {false, true},
    .priority = priority_class::imminent_peril,
    .idle_ms = 13,
    .grace_ms = 14,
};
const session_usage usage{.bytes_from = {1, 2}, .packets_from = {3, 4}, .time_ms = 5, .reached = 9};
const session_report report{.id = 6,
                            .usage = usage,
                            .flows = {{7, {{{ip_endpoint{ip("10.0.0.1"), 8}, 1400, 10}, {}}}}},
                            .members = {dropped, {}}};
const session_event event{
    11, event_type::limit_reached, limit_kind::time, end_reason::dataplane_lost, usage, report.members};

template <typename Message, typename Value>
Message sent(const Value& value) {
    Message message;
    encode(value, message);
    Message received;
    EXPECT_TRUE(received.ParseFromString(message.SerializeAsString()));
    return received;
}

void expect_usage(const session_usage& received) {
    EXPECT_EQ(received.bytes_from, usage.bytes_from);
    EXPECT_EQ(received.packets_from, usage.packets_from);
    EXPECT_EQ(received.time_ms, usage.time_ms);
    EXPECT_EQ(received.reached, usage.reached);
}

void expect_members(const std::vector<member_report>& received) {
    using testing::FieldsAre;
    EXPECT_THAT(received,
                testing::ElementsAre(FieldsAre(member, FieldsAre(1, 2, 3, 4, 5), dropped.state, dropped.drop,
                                               dropped.remote, true),
                                     FieldsAre(member_rules{}, FieldsAre(0, 0, 0, 0, 0),
                                               member_state::waiting, std::nullopt, std::nullopt, false)));
}

template <typename Message>
using damage = std::pair<std::string_view, void (*)(Message&)>;

template <typename Message, typename Value>
void expect_refusals(const Value& value, const std::vector<damage<Message>>& cases) {
    for (const auto& [what, spoil] : cases) {
        auto message = sent<Message>(value);
        spoil(message);
        try {
            decode(message);
            ADD_FAILURE() << "accepted a bad " << what;
        } catch (const error& refusal) {
            EXPECT_EQ(refusal.kind(), error_kind::invalid_input);
            EXPECT_EQ(refusal.what(), fmt::format("the other daemon sent a bad {}", what));
        }
    }
}

Leg& first_leg(Rules& message) {
    return *message.mutable_flows(0)->mutable_legs(0);
}

Room& first_room(Rules& message) {
    return *message.mutable_messages()->mutable_rooms(0);
}

TEST(link, rules_arrive_as_they_were_sent) {
    EXPECT_EQ(decode(sent<Rules>(rules)), rules);
    EXPECT_EQ(decode(sent<Rules>(session_rules{})), session_rules{});
}

TEST(link, a_report_arrives_as_it_was_sent) {
    const auto received = decode(sent<Report>(report));
    EXPECT_EQ(received.id, report.id);
    expect_usage(received.usage);
    expect_members(received.members);
    ASSERT_EQ(received.flows.size(), 1U);
    EXPECT_EQ(received.flows[0].id, report.flows[0].id);
    for (const side party : both_sides) {
        const auto &leg = received.flows[0].legs[party], &original = report.flows[0].legs[party];
        EXPECT_EQ(leg.latched, original.latched);
        EXPECT_EQ(leg.mtu, original.mtu);
        EXPECT_EQ(leg.icmp_errors, original.icmp_errors);
    }
}

TEST(link, an_event_arrives_as_it_was_sent) {
    const auto received = decode(sent<Event>(event));
    EXPECT_EQ(received.id, event.id);
    EXPECT_EQ(received.type, event.type);
    EXPECT_EQ(received.limit, event.limit);
    EXPECT_EQ(received.reason, event.reason);
    expect_members(received.members);
    expect_usage(received.usage);
}

TEST(link, bad_rules_are_refused) {
    expect_refusals<Rules>(
        rules, {
                   {"number of senders", [](Rules& bad) { bad.Clear(); }},
                   {"number of legs", [](Rules& bad) { bad.mutable_flows(0)->add_legs(); }},
                   {"number", [](Rules& bad) { bad.mutable_flows(0)->set_connecting(2); }},
                   {"number", [](Rules& bad) { first_leg(bad).set_local_port(65'536); }},
                   {"number", [](Rules& bad) { first_leg(bad).set_carrier(256); }},
                   {"address", [](Rules& bad) { first_leg(bad).set_remote("five!"); }},
                   {"address", [](Rules& bad) { first_leg(bad).mutable_latch()->clear_source(); }},
                   {"pair of addresses", [](Rules& bad) { first_leg(bad).set_remote(ip("::2").to_bytes()); }},
                   {"pair of transports", [](Rules& bad) { first_leg(bad).set_carrier(2); }},
                   {"number", [](Rules& bad) { bad.set_priority(3); }},
                   {"number", [](Rules& bad) { first_room(bad).set_kind(3); }},
                   {"number", [](Rules& bad) { first_room(bad).mutable_members(0)->set_role(2); }},
                   {"address", [](Rules& bad) { bad.mutable_messages()->add_legs(); }},
               });
}

TEST(link, bad_reports_and_events_are_refused) {
    expect_refusals<Report>(
        report,
        {
            {"usage", [](Report& bad) { bad.clear_usage(); }},
            {"number of legs", [](Report& bad) { bad.add_flows(); }},
            {"number", [](Report& bad) { bad.mutable_flows(0)->mutable_legs(0)->set_mtu(65'536); }},
            {"number", [](Report& bad) { bad.mutable_members(0)->set_state(4); }},
            {"number", [](Report& bad) { bad.mutable_members(0)->set_drop(3); }},
            {"address", [](Report& bad) { bad.mutable_members(0)->mutable_remote()->clear_address(); }},
        });
    expect_refusals<Event>(event, {
                                      {"number", [](Event& bad) { bad.set_type(12); }},
                                      {"number", [](Event& bad) { bad.set_limit(4); }},
                                      {"number", [](Event& bad) { bad.set_reason(9); }},
                                      {"usage", [](Event& bad) { bad.mutable_usage()->add_bytes_from(1); }},
                                  });
}

}  // namespace
}  // namespace mcrelay::link
