#include "control/session/priority.hpp"
#include "tests/unit/control/session/support.hpp"

namespace mcrelay::control {
namespace {

using body::tcp_setup;
using enum transport;

TEST(ports, the_policy_decides_what_a_keyed_tunnel_shows) {
    struct row {
        port_policy policy;
        std::uint16_t written;
        bool relay_writes_a_port;
    };
    for (const auto& [policy, written, relay_writes_a_port] : {row{port_policy::follow, 0, false},
                                                               {port_policy::follow, 5000, true},
                                                               {port_policy::zero, 0, false},
                                                               {port_policy::zero, 5000, false},
                                                               {port_policy::assign, 0, true},
                                                               {port_policy::assign, 5000, true}}) {
        SCOPED_TRACE(fmt::format("policy {}, port {}", static_cast<int>(policy), written));
        test_relay relay;
        const auto offer = relay.offer(invite, tunnel(alice, written), {.ports = policy});
        const auto answer = relay.answer(a_to_b, tunnel(bob, written, 7));
        for (const auto& result : {offer, answer}) {
            EXPECT_EQ(address_in(result), relay_v4);
            EXPECT_EQ(port_in(result) >= 10'000, relay_writes_a_port);
            EXPECT_EQ(port_in(result) == 0, !relay_writes_a_port);
        }
        EXPECT_EQ(relay.book.claim_count(), 2U) << "only the keys are held";
    }
}

TEST(keys, zero_is_a_key_on_either_leg) {
    test_relay relay;
    relay.offer(invite, tunnel(alice, 0));
    const auto answer = relay.answer(a_to_b, tunnel(bob, 0, 0), {.relay_gre_key = 0});
    EXPECT_EQ(answer.relay_gre_key, 0U);
    EXPECT_EQ(answer.edits.key, key_edit::set);
    EXPECT_EQ(relay.leg(caller), (leg_rules{.local = relay_v4, .remote = alice}));
    EXPECT_EQ(relay.leg(callee), (leg_rules{.local = relay_v4, .remote = bob}));
}

TEST(keys, the_relay_draws_its_own_unless_it_is_given_one) {
    test_relay relay;
    const auto first = relay.connect(tunnel(alice, 0), tunnel(bob, 0, 7));
    EXPECT_EQ(first.edits.gre_key, std::mt19937(1)());
    EXPECT_EQ(relay.leg(caller).gre_key, first.relay_gre_key);

    const session_ref second{"second", "a", "b"};
    relay.offer(second, tunnel(alice, 0));
    relay.expect_refusal(error_kind::in_use, "between 10.0.0.1 and 192.0.2.1", [&] {
        relay.answer(second, tunnel(bob, 0, 8), {.relay_gre_key = first.relay_gre_key});
    });
    EXPECT_EQ(relay.answer(second, tunnel(bob, 0), {.gre_key = 8, .relay_gre_key = 99}).edits.gre_key, 99U);
    EXPECT_EQ(relay.flow(second).legs[callee].gre_key, 8U);
}

TEST(keys, one_key_cannot_serve_both_legs_to_one_host) {
    test_relay relay;
    relay.offer(invite, tunnel(alice, 0));
    relay.expect_refusal(error_kind::in_use, "two legs",
                         [&] { relay.answer(a_to_b, tunnel(alice, 0, 7), {.relay_gre_key = 7}); });
}

TEST(formats, the_answer_decides_unless_a_leg_is_set) {
    struct row {
        per_side<std::optional<transport>> set;
        std::optional<std::uint32_t> key;
        per_side<transport> chosen;
    };
    for (const auto& [set, key, chosen] : {row{{}, 7, {keyed_gre, keyed_gre}},
                                           {{}, {}, {gre_in_udp, gre_in_udp}},
                                           {{keyed_gre, gre_in_udp}, {}, {keyed_gre, gre_in_udp}},
                                           {{gre_in_udp, keyed_gre}, 7, {gre_in_udp, keyed_gre}},
                                           {{gre_in_udp, gre_in_udp}, 7, {gre_in_udp, gre_in_udp}}}) {
        test_relay relay;
        const auto answer =
            relay.connect(tunnel(alice, 5000), tunnel(bob, 6000, key),
                          {.offerer = {.format = set[caller]}, .answerer = {.format = set[callee]}});
        const auto flow = relay.flow();
        EXPECT_EQ((per_side<transport>{flow.legs[caller].carrier, flow.legs[callee].carrier}), chosen);
        EXPECT_EQ(answer.edits.key, chosen[caller] == keyed_gre ? key_edit::set : key_edit::remove);
        EXPECT_EQ(port_in(answer), flow.legs[caller].local_port);

        relay.exchange(b_to_a, tunnel(bob, 6000), tunnel(alice, 5000));
        EXPECT_EQ(relay.flow(), flow) << "a re-INVITE from the callee changes no format";
    }
}

TEST(formats, a_refused_tunnel_takes_nothing_and_passes_no_key) {
    for (const auto key : {std::optional<std::uint32_t>(), {7}}) {
        test_relay relay;
        const auto answer =
            relay.connect(tunnel(alice, 5000), tunnel(bob, 0, key), {.answerer = {.format = gre_in_udp}});
        EXPECT_EQ(answer.edits.key, key_edit::remove);
        EXPECT_TRUE(relay.rules().flows.empty());
        EXPECT_EQ(relay.book.claim_count(), 0U);
    }
}

TEST(formats, ipv4_meets_ipv6) {
    test_relay relay;
    const auto offer = relay.offer(invite, tunnel(alice, 5000), {.answerer = {.family = ip_family::v6}});
    relay.expect_refusal(error_kind::wrong_state, "its leg is IPv6",
                         [&] { relay.answer(a_to_b, tunnel(bob, 6000)); });
    EXPECT_EQ(address_in(offer), relay_v6);
    EXPECT_EQ(address_in(relay.answer(a_to_b, tunnel(ip("2001:db8::b"), 6000))), relay_v4);
    EXPECT_EQ(address_in(relay.offer(b_to_a, tunnel(ip("2001:db8::b"), 6000))), relay_v4);
}

TEST(interfaces, each_party_sees_the_advertised_address_of_its_own) {
    test_relay relay;
    const auto offer = relay.offer(invite, tunnel(alice, 0), {.offerer = {.interface = "access"}}, {1, 1});
    EXPECT_EQ(address_in(offer), ip("203.0.113.1"));
    EXPECT_EQ(address_in(relay.answer(a_to_b, tunnel(bob, 0, 7))), relay_v4);
    EXPECT_EQ(relay.leg(callee).local, ip("198.51.100.1"));
    EXPECT_TRUE(relay.leg(caller).pinned);
    EXPECT_FALSE(relay.leg(callee).pinned);
}

TEST(hold, a_direction_needs_a_sender_and_a_receiver) {
    for (unsigned bits = 0; bits < 16; ++bits) {
        test_relay relay;
        auto from_alice = tunnel(alice, 5000);
        auto from_bob = tunnel(bob, 6000);
        auto &a = from_alice.media[0], &b = from_bob.media[0];
        a.sends = (bits & 1U) != 0;
        a.receives = (bits & 2U) != 0;
        b.sends = (bits & 4U) != 0;
        b.receives = (bits & 8U) != 0;
        relay.connect(from_alice, from_bob);
        EXPECT_EQ(relay.leg(caller).may_send, a.sends && b.receives) << bits;
        EXPECT_EQ(relay.leg(callee).may_send, b.sends && a.receives) << bits;
        EXPECT_EQ(relay.rules().idle_ms == unlimited, !(a.sends && b.receives) && !(b.sends && a.receives));
    }
}

TEST(hold, by_address_stops_traffic_towards_the_party_and_moves_nothing) {
    test_relay relay;
    relay.connect(tunnel(alice, 5000), tunnel(bob, 6000));
    auto expected = relay.flow();
    EXPECT_EQ(address_in(relay.offer(a_to_b, tunnel(on_hold, 5000))), std::nullopt);
    relay.answer(a_to_b, tunnel(bob, 6000));
    expected.legs[callee].may_send = false;
    EXPECT_EQ(relay.flow(), expected);

    relay.exchange(a_to_b, tunnel(alice, 5000), tunnel(bob, 6000));
    expected.legs[callee].may_send = true;
    EXPECT_EQ(relay.flow(), expected);
}

TEST(hold, from_the_start_has_no_rules_until_both_addresses_are_known) {
    for (const auto key : {std::optional<std::uint32_t>(), {7}}) {
        for (const side held : both_sides) {
            test_relay relay;
            const auto first = relay.connect(tunnel(held == caller ? on_hold : alice, 5000),
                                             tunnel(held == callee ? on_hold : bob, 6000, key));
            EXPECT_TRUE(relay.rules().flows.empty());
            EXPECT_EQ(relay.rules().idle_ms, unlimited);

            const auto second = relay.exchange(a_to_b, tunnel(alice, 5000), tunnel(bob, 6000));
            EXPECT_EQ(port_in(second), port_in(first));
            EXPECT_EQ(second.relay_gre_key, first.relay_gre_key);
            EXPECT_EQ(relay.leg(callee).gre_key, key.value_or(0));
            EXPECT_EQ(relay.book.claim_count(), 2U);
        }
    }
}

TEST(lines, each_carried_line_has_its_own_flow_and_the_others_are_left_alone) {
    test_relay relay;
    const auto lines_of = [](ip_address party) {
        return std::vector{msrp_line(party, 2855), media_line{.address = party, .port = 4000},
                           msrp_line(party, 0), tunnel_line(party, 5000), tunnel_line(party, 5002)};
    };
    const auto answer = relay.connect(sdp(lines_of(alice)), sdp(lines_of(bob), 7));
    EXPECT_FALSE(answer.edits.media[1] || answer.edits.media[2]);
    EXPECT_EQ(answer.edits.key, key_edit::set);
    std::vector<transport> carriers;
    for (const auto& flow : relay.rules().flows) {
        carriers.push_back(flow.legs[caller].carrier);
    }
    EXPECT_EQ(carriers, (std::vector{tcp, keyed_gre, gre_in_udp}));
    EXPECT_EQ(kind_of(relay.book.only(invite)), session_kind::mixed);
}

TEST(lines, a_later_offer_can_add_the_first_that_is_carried) {
    test_relay relay;
    relay.connect(sdp({{}}), sdp({{}}));
    EXPECT_EQ(kind_of(relay.book.only(invite)), session_kind::none);
    relay.exchange(b_to_a, sdp({{}, tunnel_line(bob, 0)}), sdp({{}, tunnel_line(alice, 0)}, 7));
    EXPECT_EQ(relay.leg(caller).gre_key, 7U);
}

TEST(msrp, a_reinvite_keeps_the_connection_unless_an_end_of_it_changes) {
    auto new_path = msrp_line(bob, 2855);
    new_path.path = "msrp://b/2;tcp";
    for (const auto& [line, is_kept] : {std::pair{msrp_line(bob, 2855), true},
                                        {msrp_line(bob, 9, tcp_setup::active), true},
                                        {msrp_line(on_hold, 2855), true},
                                        {msrp_line(bob, 2856), false},
                                        {msrp_line(carol, 2855), false},
                                        {new_path, false}}) {
        test_relay relay;
        relay.connect(sdp({msrp_line(alice, 2855)}), sdp({msrp_line(bob, 2855)}));
        const auto before = relay.flow();
        relay.exchange(a_to_b, sdp({msrp_line(alice, 2855)}), sdp({line}));
        EXPECT_EQ(relay.flow().id == before.id, is_kept) << line.port;
        EXPECT_EQ(relay.flow().connecting, line.setup == tcp_setup::active ? callee : caller);
        EXPECT_EQ(relay.leg(callee).local_port, before.legs[callee].local_port);
        EXPECT_TRUE(relay.leg(caller).may_send);
    }
}

TEST(msrp, without_cema_goes_through_the_message_relay) {
    test_relay relay;
    auto line = msrp_line(alice, 2855);
    line.cema = false;
    const auto offer = relay.offer(invite, sdp({line}));
    EXPECT_EQ(port_in(offer), relay.settings.msrp.port);
    const auto path = offer.edits.media[0].value().msrp.value().path;
    EXPECT_TRUE(path.starts_with("msrp://192.0.2.1:2855/") && path.ends_with(" " + line.path)) << path;
    EXPECT_TRUE(offer.notices.empty());

    relay.answer(a_to_b, sdp({msrp_line(bob, 7000, body::tcp_setup::passive)}));
    const auto rules = relay.rules();
    EXPECT_TRUE(rules.flows.empty());
    EXPECT_EQ(rules.messages.legs.at(caller).connect_to, std::nullopt);
    EXPECT_EQ(rules.messages.legs.at(callee).connect_to, (ip_endpoint{bob, 7000}));
}

TEST(msrp, a_splice_can_be_raised_to_a_class_that_limits_each_message) {
    auto settings = relay_config();
    settings.priority.classes[priority_class::emergency].limits = {.bytes = 99, .message_bytes = 9};
    test_relay relay(settings);
    relay.connect(sdp({msrp_line(alice, 2855)}), sdp({msrp_line(bob, 7000)}));
    auto change = relay.book.draft_of(relay.book.only(invite));
    set_priority(change.next, priority_class::emergency, relay.settings);
    relay.book.commit(std::move(change));
    EXPECT_EQ(relay.rules().priority, priority_class::emergency);
    EXPECT_EQ(relay.rules().limits, session_limits{.bytes = 99});
}

TEST(chains, named_passes_join_through_the_relays_own_address) {
    for (const auto key : {std::optional<std::uint32_t>(), {7}}) {
        test_relay relay;
        const session_ref first{"call", "a", "b", "originating"}, second{"call", "a", "b", "terminating"};
        const auto between = relay.offer(first, tunnel(alice, 5000));
        relay.expect_refusal(error_kind::wrong_state, "name each pass",
                             [&] { relay.offer(first, tunnel(relay_v4, port_in(between))); });
        relay.offer(second, tunnel(relay_v4, port_in(between)), {.offerer = {.latch = latching::any_source}});
        const auto back = relay.answer(second, tunnel(bob, 6000, key));
        relay.answer(first, tunnel(relay_v4, port_in(back), back.relay_gre_key));

        const auto out = relay.flow(first).legs[callee], in = relay.flow(second).legs[caller];
        EXPECT_EQ(out.gre_key, in.gre_key);
        EXPECT_EQ(out.remote_port, in.local_port);
        EXPECT_EQ(in.remote_port, out.local_port);
        EXPECT_FALSE(in.latch);
        relay.expect_refusal(error_kind::wrong_state, "2 sessions", [&] { relay.roll_back(invite); });
        relay.remove(invite);
        EXPECT_EQ(relay.book.size(), 0U);
    }
}

TEST(latching, opens_to_the_chosen_source_and_reopens_with_each_offer) {
    test_relay relay;
    relay.offer(
        invite, tunnel(alice, 5000),
        {.offerer = {.latch = latching::any_source}, .answerer = {.latch = latching::signalling_address}});
    for (int repeat = 0; repeat < 2; ++repeat) {
        relay.answer(a_to_b, tunnel(bob, 6000), {.signalling_address = carol});
        EXPECT_EQ(relay.leg(caller).latch, (latch_rules{{}, 1}));
        EXPECT_EQ(relay.leg(callee).latch, (latch_rules{carol, 1}));
    }
    relay.exchange(b_to_a, tunnel(bob, 6000), tunnel(alice, 5000));
    EXPECT_EQ(relay.leg(callee).latch, (latch_rules{carol, 2}));
}

TEST(latching, stays_with_the_party_that_opened_a_kept_connection) {
    test_relay relay;
    const party_options latches{.latch = latching::any_source};
    relay.connect(sdp({msrp_line(alice, 2855)}), sdp({msrp_line(bob, 2855)}),
                  {.offerer = latches, .answerer = latches});
    EXPECT_TRUE(relay.leg(caller).latch);
    EXPECT_FALSE(relay.leg(callee).latch);
    relay.exchange(b_to_a, sdp({msrp_line(bob, 2855)}), sdp({msrp_line(alice, 2855)}));
    EXPECT_TRUE(relay.leg(caller).latch);
}

TEST(hiding, applies_to_what_the_chosen_party_receives) {
    auto settings = relay_config();
    settings.interfaces[1].hide_topology = true;
    test_relay relay(settings);
    const auto offer = relay.offer(invite, tunnel(alice, 0), {.answerer = {.interface = "core"}});
    EXPECT_EQ(offer.edits.hide_behind, ip("203.0.113.1"));
    EXPECT_EQ(relay.answer(a_to_b, tunnel(bob, 0, 7)).edits.hide_behind, std::nullopt);
    EXPECT_EQ(relay.exchange(b_to_a, tunnel(bob, 0), tunnel(alice, 0)).edits.hide_behind, ip("203.0.113.1"));
}

TEST(hiding, from_the_offerer_declines_what_the_answerer_would_send_past_the_relay) {
    test_relay relay;
    const auto offer = relay.offer(
        invite, sdp({msrp_line(alice, 2855), {.address = alice, .port = 4000}, tunnel_line(alice, 5000)}),
        {.offerer = {.hide_topology = true}});
    EXPECT_EQ(port_in(offer, 0), relay.settings.msrp.port);
    EXPECT_EQ(port_in(offer, 1), 0);
    EXPECT_NE(port_in(offer, 2), 0);
}

}  // namespace
}  // namespace mcrelay::control
