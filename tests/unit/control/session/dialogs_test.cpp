#include "tests/unit/control/session/support.hpp"

namespace mcrelay::control {
namespace {

const session_ref to_b1{"call", "a", "b1"}, to_b2{"call", "a", "b2"};

TEST(reinvite, moves_traffic_only_with_its_answer) {
    test_relay relay;
    relay.connect(tunnel(alice, 5000), tunnel(bob, 6000));
    auto expected = relay.flow();
    EXPECT_EQ(port_in(relay.offer(a_to_b, tunnel(carol, 5002))), expected.legs[callee].local_port);
    EXPECT_EQ(relay.flow(), expected);

    relay.answer(a_to_b, tunnel(bob, 6000));
    expected.legs[caller].remote = carol;
    expected.legs[caller].remote_port = 5002;
    EXPECT_EQ(relay.flow(), expected);
}

TEST(reinvite, from_either_side_keeps_the_keys_whether_or_not_they_are_repeated) {
    for (const side offerer : both_sides) {
        for (const bool repeats_keys : {false, true}) {
            test_relay relay;
            relay.offer(invite, tunnel(alice, 0), {{.limits = {.bytes_from = {100, 200}}}});
            relay.answer(a_to_b, tunnel(bob, 0, 7), {.relay_gre_key = 5});
            const auto before = relay.snapshot();
            const per_side<std::uint32_t> keys{5, 7};
            const auto body_of = [&](side party) {
                return tunnel(party == caller ? alice : bob, 0,
                              repeats_keys ? std::optional(keys[party]) : std::nullopt);
            };
            const auto& ref = offerer == caller ? a_to_b : b_to_a;
            const auto offer = relay.offer(ref, body_of(offerer));
            const auto answer = relay.answer(ref, body_of(opposite(offerer)));

            EXPECT_TRUE(relay.snapshot() == before);
            EXPECT_EQ(answer.relay_gre_key, keys[offerer]);
            EXPECT_EQ(offer.edits.key, repeats_keys ? key_edit::set : key_edit::keep);
            EXPECT_EQ(answer.edits.key, offer.edits.key);
            EXPECT_TRUE(!repeats_keys || offer.edits.gre_key == keys[opposite(offerer)]);
        }
    }
}

TEST(reinvite, tells_the_offerer_of_a_key_that_had_to_change) {
    test_relay relay;
    const auto old_key = relay.connect(tunnel(alice, 0), tunnel(bob, 0, 7)).relay_gre_key;
    relay.connect(tunnel(bob, 0), tunnel(carol, 0, old_key), {}, "other");
    const auto answer = relay.exchange(a_to_b, tunnel(carol, 0), tunnel(bob, 0));
    EXPECT_NE(answer.relay_gre_key, old_key);
    EXPECT_EQ(answer.edits.key, key_edit::set);
    EXPECT_EQ(answer.edits.gre_key, relay.leg(caller).gre_key);
}

TEST(reinvite, port_zero_ends_a_keyed_tunnel_only_where_it_is_news) {
    struct row {
        std::string_view name;
        port_policy policy;
        per_side<std::uint16_t> before, after;
        bool lives;
    };
    using enum port_policy;
    for (const auto& [name, policy, before, after, lives] : {
             row{"zero all along", follow, {0, 0}, {0, 0}, true},
             {"the caller echoes the callee's zero", follow, {5000, 0}, {0, 0}, true},
             {"the caller echoes the relay's zero", zero, {5000, 6000}, {0, 6000}, true},
             {"the caller refuses", follow, {5000, 6000}, {0, 6000}, false},
             {"the callee removes it", follow, {5000, 6000}, {0, 0}, false},
         }) {
        test_relay relay;
        relay.connect(tunnel(alice, before[caller]), tunnel(bob, before[callee], 7), {.ports = policy});
        relay.exchange(b_to_a, tunnel(bob, after[callee]), tunnel(alice, after[caller]));
        EXPECT_EQ(!relay.rules().flows.empty(), lives) << name;
    }
}

TEST(reinvite, port_zero_removes_gre_in_udp_whatever_the_policy_or_the_answer) {
    for (const auto& answered : {tunnel(bob, 6000), tunnel(bob, 6000, 7)}) {
        test_relay relay;
        relay.connect(
            tunnel(alice, 5000), answered,
            {.offerer = {.format = answered.gre_key ? std::optional(transport::gre_in_udp) : std::nullopt},
             .ports = port_policy::assign});
        EXPECT_EQ(port_in(relay.offer(a_to_b, tunnel(alice, 0))), 0);
        const auto answer = relay.answer(a_to_b, answered);
        EXPECT_EQ(port_in(answer), 0);
        EXPECT_EQ(answer.edits.key, key_edit::remove);
        EXPECT_TRUE(relay.rules().flows.empty());
    }
}

TEST(rollback, keeps_traffic_and_usage_and_frees_what_the_offer_took) {
    for (const auto expected : {std::optional<ip_address>(), {bob}}) {
        test_relay relay;
        relay.connect(tunnel(alice, 5000), tunnel(bob, 6000));
        const auto id = relay.rules().id;
        relay.book.note_usage(id, {.bytes_from = {600, 0}});
        const auto before = relay.snapshot();
        relay.offer(a_to_b, sdp({tunnel_line(alice, 5002), msrp_line(alice, 2855)}),
                    {.answerer = {.expected_address = expected}});
        EXPECT_EQ(relay.book.claim_count(), 3U);
        relay.roll_back(a_to_b);
        EXPECT_TRUE(relay.snapshot() == before);
        EXPECT_EQ(relay.book.usage_of(id).bytes(), 600U);
    }
}

TEST(rollback, leaves_no_older_offer_for_a_late_answer_to_meet) {
    for (const auto& ref : {a_to_b, b_to_a}) {
        test_relay relay;
        relay.connect(tunnel(alice, 5000), tunnel(bob, 6000));
        relay.exchange(a_to_b, tunnel(carol, 5000), tunnel(bob, 6000));
        relay.offer(ref, tunnel(host(1), 7000));
        relay.roll_back(ref);
        relay.expect_refusal(error_kind::wrong_state, "no offer",
                             [&] { relay.answer(ref, tunnel(host(2), 7000)); });
    }
}

TEST(rollback, of_one_fork_leaves_the_offer_of_another) {
    test_relay relay;
    relay.offer(invite, tunnel(alice, 5000));
    relay.answer(to_b1, tunnel(bob, 6000));
    relay.offer(to_b1, tunnel(alice, 5002));
    relay.roll_back(to_b2);
    relay.answer(to_b1, tunnel(bob, 6000));
    EXPECT_EQ(relay.leg(caller).remote_port, 5002);
}

TEST(answer, is_never_taken_for_the_other_partys) {
    test_relay relay;
    relay.connect(tunnel(alice, 5000), tunnel(bob, 6000));
    relay.expect_refusal(error_kind::wrong_state, "no offer from \"b\"",
                         [&] { relay.answer(b_to_a, tunnel(alice, 5000)); });
    relay.offer(b_to_a, tunnel(bob, 6002));
    relay.expect_refusal(error_kind::wrong_state, "no offer from \"a\"",
                         [&] { relay.answer(a_to_b, tunnel(bob, 6000)); });
}

TEST(answer, repeated_in_the_200_undoes_no_update_of_the_early_dialog) {
    for (const bool is_refused : {false, true}) {
        test_relay relay;
        relay.offer(invite, tunnel(alice, 5000));
        const auto early = relay.answer(a_to_b, tunnel(bob, 6000, 7));
        relay.offer(b_to_a, tunnel(carol, 6002));
        if (is_refused) {
            relay.roll_back(b_to_a);
        } else {
            relay.answer(b_to_a, tunnel(alice, 5000));
        }
        const auto before = relay.snapshot();
        const auto repeated = relay.answer(a_to_b, tunnel(bob, 6000, 7), {.is_final = true});
        EXPECT_TRUE(relay.snapshot() == before);
        EXPECT_EQ(address_in(repeated), relay_v4);
        EXPECT_EQ(port_in(repeated), port_in(early));
        EXPECT_EQ(repeated.edits.gre_key, early.edits.gre_key);
    }
}

TEST(forks, the_caller_talks_only_to_the_one_that_is_left) {
    for (const bool by_delete : {false, true}) {
        test_relay relay;
        relay.offer(invite, tunnel(alice, 5000));
        relay.answer(to_b1, tunnel(bob, 6000));
        const auto with_b1 = relay.rules();
        relay.answer(to_b2, tunnel(carol, 6000));
        EXPECT_EQ(relay.rules().flows.size(), 2U);
        if (!by_delete) {
            relay.answer(to_b1, tunnel(bob, 6000), {.is_final = true});
            relay.expect_refusal(error_kind::wrong_state, "answers early",
                                 [&] { relay.answer(to_b2, tunnel(carol, 6000)); });
        }
        for (int repeat = 0; repeat < 2; ++repeat) {
            relay.remove(to_b2);
            EXPECT_EQ(relay.rules(), with_b1);
        }
        relay.remove({"call", "b1", "a"});
        EXPECT_EQ(relay.book.size(), 0U);
    }
}

TEST(forks, of_two_with_one_key_the_later_has_it) {
    test_relay relay;
    relay.offer(invite, tunnel(alice, 0));
    relay.answer(to_b1, tunnel(bob, 0, 7), {.relay_gre_key = 5});
    relay.answer(to_b2, tunnel(carol, 0, 7), {.relay_gre_key = 5});
    EXPECT_EQ(relay.rules().flows.size(), 1U);
    EXPECT_EQ(relay.leg(callee).remote, carol);
    relay.remove(to_b2);
    EXPECT_EQ(relay.leg(callee).remote, bob);
}

TEST(forks, early_ones_cannot_crowd_out_the_final_answer) {
    test_relay relay;
    relay.offer(invite, tunnel(alice, 5000));
    for (unsigned fork = 0; fork < 8; ++fork) {
        relay.answer({"call", "a", std::to_string(fork)}, tunnel(host(fork), 6000));
    }
    relay.expect_refusal(error_kind::no_capacity, "8 forks",
                         [&] { relay.answer(a_to_b, tunnel(bob, 6000)); });
    relay.answer(a_to_b, tunnel(bob, 6000), {.is_final = true});
    EXPECT_EQ(relay.rules().flows.size(), 1U);
}

TEST(repeats, get_the_same_reply_and_take_nothing) {
    for (const auto& answered : {tunnel(bob, 6000), tunnel(bob, 6000, 7)}) {
        test_relay relay;
        const auto port = port_in(relay.offer(invite, tunnel(alice, 5000)));
        EXPECT_EQ(port_in(relay.offer(invite, tunnel(alice, 5000))), port);
        EXPECT_EQ(relay.book.claim_count(), 1U);

        const auto first = relay.answer(a_to_b, answered);
        const auto before = relay.snapshot();
        EXPECT_EQ(port_in(relay.offer(invite, tunnel(alice, 5000))), port);
        for (int repeat = 0; repeat < 2; ++repeat) {
            const auto again = relay.answer(a_to_b, answered);
            EXPECT_EQ(port_in(again), port_in(first));
            EXPECT_EQ(again.edits.key, first.edits.key);
            EXPECT_EQ(again.relay_gre_key, first.relay_gre_key);
            EXPECT_TRUE(relay.snapshot() == before);
        }
    }
}

TEST(repeats, of_a_delete_leave_one_usage_record) {
    test_relay relay;
    relay.connect(tunnel(alice, 5000), tunnel(bob, 6000));
    relay.book.note_usage(relay.rules().id, {.bytes_from = {600, 40}});
    for (const auto& ref : {b_to_a, a_to_b, invite}) {
        relay.remove(ref);
        const auto records = relay.book.recently_ended(ref);
        ASSERT_EQ(records.size(), 1U);
        EXPECT_EQ(records[0].usage.bytes(), 640U);
        EXPECT_EQ(records[0].reason, end_reason::deleted);
    }
    EXPECT_EQ(relay.book.events().endings_of("call").size(), 1U);
}

TEST(timeouts, end_a_session_that_was_never_answered) {
    test_relay relay;
    relay.offer(invite, tunnel(alice, 5000));
    relay.wait(1min);
    relay.offer(invite, tunnel(alice, 5000));
    relay.wait(3min - 1ms);
    relay.wait(1ms, true);
    EXPECT_EQ(relay.book.size(), 1U) << "a call that is being changed is left for later";
    relay.wait(1ms);
    EXPECT_EQ(relay.book.recently_ended(invite).at(0).reason, end_reason::unanswered);
    EXPECT_EQ(relay.book.claim_count(), 0U);
}

TEST(timeouts, forget_only_the_offer_of_a_session_that_was) {
    test_relay relay;
    relay.connect(tunnel(alice, 5000), tunnel(bob, 6000));
    const auto before = relay.snapshot();
    const auto offered = sdp({tunnel_line(alice, 5002), tunnel_line(alice, 5004)});
    relay.offer(a_to_b, offered);
    relay.wait(3min);
    EXPECT_TRUE(relay.snapshot() == before);
    relay.expect_refusal(error_kind::wrong_state, "no offer",
                         [&] { relay.answer(a_to_b, offered, {.is_final = true}); });
}

}  // namespace
}  // namespace mcrelay::control
