#include "control/session/priority.hpp"
#include "tests/unit/control/session/checked_relay.hpp"

namespace mcrelay::control {
namespace {

enum class carriage : std::uint8_t { keyed, udp, splice, relayed };

// How often each thing has happened, so that a property cannot hold for want of occasions.
using occasions = std::map<std::string, unsigned>;

// Four calls compete for three places. In a crowded story they also share addresses, keys and ports, so
// the model cannot say which requests will find none free.
class call_story {
public:
    call_story(bool is_crowded, carriage first, occasions& seen)
        : is_crowded_(is_crowded), first_carriage_(first), seen_(seen), both_(settings_for(is_crowded)) {}

    void play(dice step) {
        // Most steps go to few calls, or no dialog would get far.
        number_ = step.one_of({0U, 0U, 0U, 1U, 1U, 2U, 3U});
        id_ = fmt::format("call-{}", number_);
        tag_ = step.one_of({"b", "b", "c"});
        using self = call_story;
        (this->*step.one_of({&self::offer, &self::answer, &self::offer, &self::answer, &self::answer,
                             &self::wait, &self::offer, &self::answer, &self::disturb, &self::disturb}))(
            step);
        both_.check();
    }

    void finish() { both_.end_every_call(); }

private:
    static config settings_for(bool is_crowded) {
        auto settings = relay_config(is_crowded ? 4 : 1000);
        settings.dataplane.max_sessions = 3;
        return settings;
    }

    ip_endpoint place_of(side party, dice& step) const {
        const auto own = 100 * number_ + (party == caller ? 10 : tag_ == "b" ? 20 : 30);
        return {host((is_crowded_ ? 1 : own) + step.below(2)),
                static_cast<std::uint16_t>(5000 + step.below(2))};
    }

    [[nodiscard]] carriage carriage_of_call() const {
        return static_cast<carriage>((static_cast<unsigned>(first_carriage_) + number_ / 2) % 4);
    }

    [[nodiscard]] body::description body_at(const ip_endpoint& place) const {
        if (carriage_of_call() <= carriage::udp) {
            return tunnel(place.address, place.port);
        }
        auto line = msrp_line(place.address, place.port);
        line.cema = carriage_of_call() == carriage::splice;
        line.path = make_msrp_uri(false, place, "s");
        return sdp({line});
    }

    [[nodiscard]] session_ref ref_of(side offerer) const {
        return offerer == caller ? session_ref{id_, "a", tag_} : session_ref{id_, tag_, "a"};
    }

    static std::string shown(const negotiation_result& reply) {
        const auto edit = reply.edits.media.at(0).value_or(body::media_edit{});
        return fmt::format("{} {} {} {}", edit.address.value_or(on_hold).to_string(), edit.port,
                           edit.msrp ? edit.msrp->path : "", reply.relay_gre_key.value_or(0));
    }

    // `predict` makes the request of the model, and `request` of the book.
    template <typename Predict, typename Request>
    void attempt(const std::string& what, bool repeats, Predict predict, Request request) {
        auto next = both_.expected;
        const model::relay::refusal foreseen = predict(next);
        const auto before = both_.everything();
        std::string reply;
        try {
            reply = request();
        } catch (const error& refusal) {
            tell(fmt::format("  refused: {}", refusal.what()));
            const bool is_scarce =
                refusal.kind() == error_kind::in_use || refusal.kind() == error_kind::no_capacity;
            insist(foreseen == refusal.kind() || (is_crowded_ && is_scarce),
                   "only what the model refuses is refused");
            insist(both_.everything() == before, "a refused request changes nothing");
            ++seen_[foreseen ? what + " refused" : "none free"];
            return;
        }
        insist(!foreseen, "what the model refuses is refused");
        both_.expected = next;
        ++seen_[what];
        // The model refuses some repeats: an ended call has nothing to roll back.
        if (repeats && !predict(next)) {
            tell("  and again");
            const auto after = both_.real->snapshot();
            insist(request() == reply, "a repeat gets the same reply");
            insist(both_.real->snapshot() == after, "a repeat changes no rule or claim");
            ++seen_[what + " repeated"];
        }
    }

    void offer(dice& step) {
        const side offerer = step.one_in(3) && both_.expected.has_fork(id_, tag_) ? callee : caller;
        const auto place = place_of(offerer, step);
        tag_ = offerer == caller && step.one_in(3) ? "" : tag_;
        auto contents = body_at(place);
        // The fault is found only after the first line has taken its port.
        const bool is_bad = step.one_in(12);
        if (is_bad) {
            contents.media.push_back(tunnel_line(ip("224.0.0.1"), 5000));
        }
        const auto limit = step.one_of<std::optional<byte_count>>({std::nullopt, std::nullopt, 1000, 0});
        tell(fmt::format("{}: side {} of fork \"{}\" offers {}", id_, +offerer, tag_, place.to_string()));
        const auto predict = [&](model::relay& next) {
            const auto refusal = is_bad ? error_kind::invalid_input : next.offer(id_, tag_, offerer, place);
            if (!refusal && limit) {
                next.calls.at(id_).limit = *limit;
            }
            return refusal;
        };
        attempt(both_.expected.has_fork(id_, tag_) ? "re-offer" : "offer", step.one_in(3), predict, [&] {
            return shown(both_.real->offer(ref_of(offerer), contents, {{.limits = {.bytes = limit}}}));
        });
    }

    void answer(dice& step) {
        const side offerer = step.one_in(4) ? callee : caller;
        auto place = place_of(opposite(offerer), step);
        place.port = step.one_in(10) ? 0 : place.port;
        auto contents = body_at(place);
        if (carriage_of_call() == carriage::keyed && offerer == caller && place.port != 0) {
            contents.gre_key = 1 + step.below(2);
        }
        const bool is_final = step.one_in(4);
        tell(fmt::format("{}: side {} of fork {} answers {}, key {}, final {}", id_, +opposite(offerer), tag_,
                         place.to_string(), contents.gre_key.value_or(0), is_final));
        attempt(
            offerer == caller ? "answer" : "caller's answer", step.one_in(3),
            [&](model::relay& next) { return next.answer(id_, tag_, offerer, place, is_final); },
            [&] { return shown(both_.real->answer(ref_of(offerer), contents, {.is_final = is_final})); });
    }

    void wait(dice& step) {
        // The rest time and an offer's time, and a moment before each.
        const auto time = step.one_of<milliseconds>({1ms, 29'999ms, 30s, 150s, 179'999ms, 180s});
        tell(fmt::format("{} ms pass", time.count()));
        both_.real->wait(time);
        both_.expected.wait(time);
        seen_["timeout"] += both_.expected.endings.size();
    }

    void disturb(dice& step) {
        using self = call_story;
        (this->*step.one_of({&self::remove, &self::roll_back, &self::hear_dataplane, &self::abandon,
                             &self::restart, &self::set_limit}))(step);
    }

    void remove(dice& step) {
        tag_ = step.one_in(2) ? tag_ : "";
        tell(fmt::format("{}: delete fork \"{}\"", id_, tag_));
        attempt(
            "delete", step.one_in(2),
            [&](model::relay& next) { return next.remove(id_, tag_), model::relay::refusal(); },
            [&] { return both_.real->remove(ref_of(caller)), ""; });
    }

    void roll_back(dice& step) {
        tag_ = step.one_in(2) ? tag_ : "";
        tell(fmt::format("{}: roll back fork \"{}\"", id_, tag_));
        attempt(
            "rollback", step.one_in(2), [&](model::relay& next) { return next.roll_back(id_, tag_); },
            [&] { return both_.real->roll_back(ref_of(caller)), ""; });
    }

    void set_limit(dice& step) {
        const auto limit = step.one_of<byte_count>({500, unlimited, largest_volume, largest_volume + 1});
        tell(fmt::format("{}: limit {}", id_, limit));
        const auto predict = [&](model::relay& next) -> model::relay::refusal {
            if (!next.calls.contains(id_) || limit == largest_volume + 1) {
                return next.calls.contains(id_) ? error_kind::invalid_input : error_kind::not_found;
            }
            next.calls.at(id_).limit = limit;
            return {};
        };
        attempt("limit", step.one_in(2), predict, [&] {
            auto change = book().draft_of(book().only({id_}));
            set_limits(change.next, {.bytes = limit});
            book().commit(std::move(change));
            return "";
        });
    }

    void hear_dataplane(dice& step) {
        const auto call = both_.expected.calls.find(id_);
        if (call == both_.expected.calls.end() || call->second.forks.empty()) {
            return;
        }
        call->second.used += 1 + step.below(100);
        const session_event event{.id = book().only({id_}).id,
                                  .reason = end_reason::idle,
                                  .usage = {.bytes_from = {call->second.used, 0}}};
        tell(fmt::format("{}: has used {}", id_, call->second.used));
        book().note_usage(event.id, event.usage);
        if (step.one_in(3)) {
            tell("  and is idle, which is heard twice");
            book().note(event);
            book().note(event);
            both_.expected.end(id_, end_reason::idle);
            ++seen_["idle"];
        }
    }

    // As when the dataplane or the store refuses it.
    void abandon(dice& step) {
        const auto contents = body_at(place_of(caller, step));
        const bool is_offer = step.one_in(2);
        tell(fmt::format("{}: an {} in fork {} is abandoned", id_, is_offer ? "offer" : "answer", tag_));
        const auto before = both_.everything();
        try {
            const auto ref = ref_of(caller);
            auto change = is_offer ? book().draft_for_offer(ref) : book().draft_for_answer(ref);
            is_offer ? apply_offer(change, {{ref}}, contents, {}, book().now())
                     : apply_answer(change, {{ref}}, contents);
            book().secure(change);
            ++seen_["abandoned"];
        } catch (const error& refusal) {
            tell(fmt::format("  refused: {}", refusal.what()));
        }
        insist(both_.everything() == before, "an abandoned draft changes nothing");
    }

    void restart(dice& /*step*/) {
        tell("restart");
        both_.restart();
        seen_["restored"] += book().size();
    }

    session_book& book() { return both_.real->book; }

    bool is_crowded_;
    carriage first_carriage_;
    occasions& seen_;
    checked_relay both_;
    unsigned number_ = 0;
    std::string id_;
    std::string tag_;
};

occasions play_call_stories(bool is_crowded) {
    occasions seen;
    EXPECT_TRUE(holds_for_all_stories([&](std::span<dice> steps) {
        const auto first = steps.empty() ? 0 : dice(steps[0]).below(1001) % 4;
        tell(fmt::format("carriage {}", first));
        call_story story(is_crowded, static_cast<carriage>(first), seen);
        for (const auto& step : steps) {
            story.play(step);
        }
        story.finish();
    }));
    for (const auto* what :
         {"offer refused", "offer repeated", "re-offer repeated", "answer refused", "answer repeated",
          "caller's answer repeated", "rollback repeated", "delete repeated", "limit refused", "timeout",
          "idle", "abandoned", "restored"}) {
        EXPECT_GT(seen[what], 0U) << what;
    }
    return seen;
}

TEST(session_properties, the_book_follows_the_model) {
    EXPECT_EQ(play_call_stories(false)["none free"], 0U);
}

TEST(session_properties, calls_that_compete_for_keys_and_ports_never_share_or_leak_them) {
    EXPECT_GT(play_call_stories(true)["none free"], 0U);
}

}  // namespace
}  // namespace mcrelay::control
