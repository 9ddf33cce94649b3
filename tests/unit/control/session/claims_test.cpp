#include <unordered_map>

#include "tests/unit/control/session/support.hpp"

namespace mcrelay::control {
namespace {

const offer_request expecting_bob{.answerer = {.expected_address = bob}};

TEST(claims, a_key_in_use_is_refused_only_for_the_same_pair_of_addresses) {
    test_relay relay;
    relay.connect(tunnel(alice, 0), tunnel(bob, 0, 7), {}, "older");
    relay.offer(invite, tunnel(alice, 0));
    relay.expect_refusal(error_kind::in_use, "GRE key 7 is already in use between 10.0.0.2 and 192.0.2.1",
                         [&] { relay.answer(a_to_b, tunnel(bob, 0, 7)); });
    relay.answer(a_to_b, tunnel(carol, 0, 7));
}

TEST(claims, the_relay_draws_no_resting_key_but_a_party_may_choose_one) {
    std::vector<std::uint32_t> draws{6, 5, 5};
    claim_registry registry(relay_config(), [&] {
        const auto draw = draws.back();
        draws.pop_back();
        return draw;
    });
    const claim held{{.remote = alice, .selector = registry.pick_gre_key({.remote = alice})}};
    registry.hold(held, 1);
    EXPECT_FALSE(registry.is_free_for(held.key, 2));
    registry.release(held, instant(1h));
    EXPECT_EQ(registry.pick_gre_key({.remote = alice}), 6U);
    EXPECT_TRUE(registry.is_free_for(held.key, 2));
}

TEST(claims, a_port_rests_before_the_same_party_gets_it_again) {
    test_relay relay(relay_config(1));
    relay.connect(tunnel(alice, 5000), tunnel(bob, 6000), expecting_bob);
    relay.remove(invite);
    relay.wait(30s - 1ms);
    relay.expect_refusal(error_kind::no_capacity, "widen media.port_range",
                         [&] { relay.offer(invite, tunnel(alice, 5000), expecting_bob); });
    relay.wait(1ms);
    EXPECT_EQ(relay.book.claim_count(), 0U);
    relay.connect(tunnel(alice, 5000), tunnel(bob, 6000), expecting_bob);
}

TEST(claims, many_parties_share_a_few_ports) {
    for (const bool is_expected : {false, true}) {
        test_relay relay(relay_config(4));
        for (unsigned call = 0; call < 100; ++call) {
            const auto answerer = host(2 * call);
            relay.connect(
                tunnel(host(2 * call + 1), 5000), tunnel(answerer, 6000),
                {.answerer = {.expected_address = is_expected ? std::optional(answerer) : std::nullopt}},
                std::to_string(call));
        }
        EXPECT_EQ(relay.book.claim_count(), 200U);
    }
}

TEST(claims, two_parties_can_fill_the_whole_range_and_are_then_told_why_not) {
    for (const auto& request : {offer_request{}, expecting_bob}) {
        test_relay relay(relay_config(64));
        for (unsigned call = 0; call < 64; ++call) {
            relay.connect(tunnel(alice, 5000), tunnel(bob, 6000), request, std::to_string(call));
        }
        relay.expect_refusal(error_kind::no_capacity, "no port of 192.0.2.1 is free",
                             [&] { relay.offer(invite, tunnel(carol, 5000), expecting_bob); });
        relay.offer(invite, tunnel(carol, 5000));
        relay.expect_refusal(error_kind::in_use, "widen media.port_range",
                             [&] { relay.answer(a_to_b, tunnel(bob, 6000)); });
    }
}

TEST(claims, offering_again_with_the_expected_address_ends_a_clash) {
    test_relay relay(relay_config(2));
    const auto port = port_in(relay.offer(invite, tunnel(alice, 5000)));
    relay.connect(tunnel(carol, 5000), tunnel(bob, 6000), expecting_bob, "first");
    relay.connect(tunnel(carol, 5000), tunnel(bob, 6000), expecting_bob, "second");
    relay.remove({"first"});
    relay.wait(30s);
    relay.expect_refusal(error_kind::in_use, "expected address",
                         [&] { relay.answer(a_to_b, tunnel(bob, 6000)); });
    EXPECT_NE(port_in(relay.offer(invite, tunnel(alice, 5000), expecting_bob)), port);
    relay.answer(a_to_b, tunnel(bob, 6000));
}

TEST(claims, a_port_that_was_let_go_is_not_offered_again_once_it_is_taken) {
    test_relay relay(relay_config(2));
    const auto port = port_in(relay.offer(invite, tunnel(alice, 5000), expecting_bob));
    relay.connect(tunnel(carol, 5000), tunnel(bob, 6000), expecting_bob, "first");
    relay.answer(a_to_b, tunnel(bob, 0));
    relay.connect(tunnel(carol, 5000), tunnel(bob, 6000), expecting_bob, "second");
    relay.remove({"first"});
    relay.wait(30s);
    EXPECT_NE(port_in(relay.offer(a_to_b, tunnel(alice, 5000), expecting_bob)), port);
}

TEST(claims, a_latch_for_any_source_shares_its_port_with_nobody) {
    test_relay relay(relay_config(2));
    const offer_request latching{.answerer = {.latch = latching::any_source}};
    relay.connect(tunnel(alice, 5000), tunnel(bob, 6000), latching);
    relay.expect_refusal(error_kind::no_capacity, "no port",
                         [&] { relay.offer({"second", "a"}, tunnel(carol, 5000), latching); });
    EXPECT_NE(port_in(relay.offer({"third", "a"}, tunnel(carol, 5000))), relay.leg(callee).local_port);
}

TEST(capacity, stops_new_sessions_and_no_others) {
    auto settings = relay_config();
    settings.dataplane.max_sessions = 17;
    test_relay relay(settings);
    for (unsigned pass = 0; pass < session_book::most_passes; ++pass) {
        relay.offer({"chain", "a", "", std::to_string(pass)}, tunnel(alice, 0));
    }
    relay.expect_refusal(error_kind::no_capacity, "share a Call-ID",
                         [&] { relay.offer({"chain", "a"}, tunnel(alice, 0)); });
    relay.connect(tunnel(alice, 0), tunnel(bob, 0, 7));
    relay.expect_refusal(error_kind::no_capacity, "max_sessions is 17",
                         [&] { relay.offer({"more", "a"}, tunnel(alice, 0)); });
    relay.exchange(b_to_a, tunnel(bob, 0), tunnel(alice, 0));
    relay.remove(invite);
    relay.offer({"more", "a"}, tunnel(alice, 0));
}

TEST(drafts, that_fail_half_way_leave_no_trace) {
    test_relay relay;
    const auto after_a_good_line = [](ip_address party, const media_line& line) {
        return sdp({tunnel_line(party, 5000), line});
    };
    relay.expect_refusal(error_kind::invalid_input, "host name", [&] {
        relay.offer(invite, after_a_good_line(alice, {.kind = media_kind::tunnel, .port = 5002}));
    });
    relay.expect_refusal(error_kind::invalid_input, "not a routable unicast", [&] {
        relay.offer(invite, after_a_good_line(alice, tunnel_line(ip("224.0.0.1"), 5002)));
    });
    relay.expect_refusal(error_kind::invalid_input, "needs an a=path", [&] {
        relay.offer(invite,
                    after_a_good_line(alice, {.kind = media_kind::msrp, .address = alice, .port = 9}));
    });

    relay.offer(invite, after_a_good_line(alice, tunnel_line(alice, 0)));
    relay.expect_refusal(error_kind::wrong_state, "the offer had no port",
                         [&] { relay.answer(a_to_b, after_a_good_line(bob, tunnel_line(bob, 6002))); });
    relay.expect_refusal(error_kind::invalid_input, "not the kind of media",
                         [&] { relay.answer(a_to_b, after_a_good_line(bob, msrp_line(bob, 2855))); });
    relay.expect_refusal(error_kind::invalid_input, "1 media lines",
                         [&] { relay.answer(a_to_b, tunnel(bob, 6000)); });
    relay.expect_refusal(error_kind::not_found, "no session",
                         [&] { relay.answer({"other", "a", "b"}, tunnel(bob, 6000)); });
}

TEST(drafts, that_are_abandoned_or_outlive_their_session_leave_no_trace) {
    test_relay relay;
    relay.offer(invite, tunnel(alice, 5000));
    const auto before = relay.snapshot();
    const auto secured_answer = [&] {
        auto change = relay.book.draft_for_answer(a_to_b);
        apply_answer(change, {{.ref = a_to_b}}, tunnel(bob, 6000));
        relay.book.secure(change);
        return change;
    };
    secured_answer();
    EXPECT_TRUE(relay.snapshot() == before);

    auto change = secured_answer();
    relay.remove(invite);
    EXPECT_THROW(relay.book.commit(std::move(change)), error);
    EXPECT_EQ(relay.book.claim_count(), 0U);
}

// Few calls, parties, keys and ports, so that they clash often.
class random_walk {
public:
    explicit random_walk(unsigned seed) : relay(relay_config(6), seed), random_(seed) {}

    void step() {
        const auto fork = pick<std::string>({"b", "b", "b", "b2"});
        const auto call = std::to_string(random_() % 6);
        const auto ref = pick<session_ref>({{call, "a", fork}, {call, "a", fork}, {call, fork, "a"}});
        const auto dice = random_() % 20;
        if (dice < 7) {
            relay.offer(dice < 2 ? session_ref{call, "a"} : ref, any_body(),
                        {.offerer = any_options(), .answerer = any_options(), .ports = any_policy()});
        } else if (dice < 16) {
            relay.answer(ref, any_body(), {.relay_gre_key = any_key(), .is_final = dice < 9});
            ++answers;
        } else if (dice == 16) {
            relay.roll_back(ref);
        } else if (dice == 17) {
            relay.remove(ref);
        } else if (dice == 18) {
            relay.book.note_usage(relay.book.only(ref).id, {.reached = pick<limit_set>({0, 1, 2})});
        } else {
            relay.wait(pick<milliseconds>({1s, 20s, 100s}));
        }
    }

    test_relay relay;
    unsigned answers = 0;

private:
    template <typename Value>
    Value pick(std::initializer_list<Value> choices) {
        return choices.begin()[random_() % choices.size()];
    }

    template <typename Value>
    std::optional<Value> seldom(std::initializer_list<Value> choices) {
        return random_() % 8 == 0 ? std::optional(pick(choices)) : std::nullopt;
    }

    std::optional<std::uint32_t> any_key() { return pick<std::optional<std::uint32_t>>({{}, {}, 0, 1}); }
    std::optional<port_policy> any_policy() {
        return seldom({port_policy::follow, port_policy::zero, port_policy::assign});
    }

    party_options any_options() {
        return {.format = seldom({transport::keyed_gre, transport::gre_in_udp}),
                .latch = seldom({latching::off, latching::any_source, latching::signalling_address}),
                .expected_address = seldom({alice, bob})};
    }

    body::description any_body() {
        const auto party = pick({alice, alice, bob, bob, carol, on_hold, relay_v4});
        return sdp({tunnel_line(party, pick<std::uint16_t>({0, 5000, 5002})),
                    msrp_line(party, pick<std::uint16_t>({0, 2855}))},
                   any_key());
    }

    std::mt19937 random_;
};

void expect_consistency(const session_book& book) {
    std::unordered_map<flow_key, session_id, flow_key_hash> owners;
    session_counts counts{};
    for (const auto id : book.ids_after(0, book.size())) {
        const session& current = *book.find(id);
        const auto view = summary_of(current, book.usage_of(id));
        ++counts[static_cast<std::size_t>(view.kind)][static_cast<std::size_t>(view.state)];
        for (const auto& flow : book.rules_for(current).flows) {
            for (const side party : both_sides) {
                const auto& leg = flow.legs[party];
                EXPECT_TRUE(owners.emplace(key_of(leg, party, book.locals()), id).second);
                EXPECT_TRUE(leg.carrier == transport::keyed_gre ||
                            (leg.local_port >= 10'000 && leg.remote_port != 0));
            }
        }
    }
    EXPECT_EQ(counts, book.counts());
    EXPECT_GE(book.claim_count(), owners.size());
}

TEST(claims, stay_apart_and_come_back_on_a_random_walk) {
    for (unsigned seed = 1; seed <= 8; ++seed) {
        random_walk walk(seed);
        auto& relay = walk.relay;
        for (unsigned step = 0; step < 1500; ++step) {
            const auto before = relay.snapshot();
            try {
                walk.step();
            } catch (const error& refusal) {
                EXPECT_TRUE(relay.snapshot() == before) << refusal.what();
            }
            expect_consistency(relay.book);
            ASSERT_FALSE(HasFailure()) << "seed " << seed << ", step " << step;
        }
        EXPECT_GT(walk.answers, 100U);
        for (const auto id : relay.book.ids_after(0, relay.book.size())) {
            relay.book.end(id, end_reason::deleted);
        }
        relay.wait(30s);
        EXPECT_EQ(relay.book.claim_count(), 0U) << "seed " << seed;
        EXPECT_EQ(relay.book.counts(), session_counts{});
    }
}

}  // namespace
}  // namespace mcrelay::control
