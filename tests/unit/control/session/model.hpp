#pragma once

#include <algorithm>
#include <map>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "common/error.hpp"
#include "common/rules.hpp"

// What docs/concepts.md says of dialogs, without keys, ports or SDP.
namespace mcrelay::control::model {

struct offer {
    side offerer = caller;
    ip_endpoint place;
    instant expires;
    bool is_answered = false;
};

inline bool is_pending(const std::optional<offer>& made) {
    return made && !made->is_answered;
}

struct fork {
    // Empty while the media is declined.
    std::optional<per_side<ip_endpoint>> places;
    std::optional<offer> own_offer;
    std::optional<offer> crossing_offer;
    bool has_glare = false;
    bool has_moved_on = false;
    bool is_final = false;
};

struct call {
    // For every fork.
    std::optional<offer> open_offer;
    std::map<std::string, fork> forks;
    byte_count limit = unlimited;
    byte_count used = 0;

    std::optional<offer>& standing_in(fork& one) { return one.has_moved_on ? one.own_offer : open_offer; }

    template <typename Visit>
    void for_each_pending(Visit visit) {
        const auto if_pending = [&](std::optional<offer>& made) {
            if (made && !made->is_answered) {
                visit(made);
            }
        };
        if_pending(open_offer);
        for (auto& [name, each] : forks) {
            if_pending(each.own_offer);
            if_pending(each.crossing_offer);
        }
    }
};

// A request either returns the kind of its refusal, or changes the calls.
class relay {
public:
    using refusal = std::optional<error_kind>;

    relay(std::size_t most_calls, milliseconds offer_time)
        : most_calls_(most_calls), offer_time_(offer_time) {}

    refusal offer(const std::string& id, const std::string& tag, side offerer, const ip_endpoint& place) {
        if (!calls.contains(id) && calls.size() == most_calls_) {
            return error_kind::no_capacity;
        }
        auto& current = calls[id];
        const model::offer made{offerer, place, now + offer_time_};
        const bool is_in_dialog = current.forks.contains(tag);
        current.open_offer = is_in_dialog ? current.open_offer : made;
        for (auto& [name, each] : current.forks) {
            if (is_in_dialog && name != tag) {
                continue;
            }
            if (each.crossing_offer && each.crossing_offer->offerer == offerer) {
                each.crossing_offer.reset();
            }
            const auto standing = current.standing_in(each);
            const bool crosses = is_pending(standing) && standing->offerer != offerer;
            if (crosses) {
                each.crossing_offer = is_in_dialog ? made : standing;
            }
            if (!crosses || !is_in_dialog) {
                each.own_offer = is_in_dialog ? std::optional(made) : std::nullopt;
                each.has_moved_on = is_in_dialog;
            }
            each.has_glare = each.crossing_offer.has_value();
        }
        return {};
    }

    // A port of 0 declines.
    refusal answer(const std::string& id, const std::string& tag, side offerer, const ip_endpoint& place,
                   bool is_final) {
        const bool is_known = has_fork(id, tag);
        if (!calls.contains(id) || (offerer == callee && !is_known)) {
            return error_kind::not_found;
        }
        auto next = calls.at(id);
        const auto has_final =
            std::ranges::any_of(next.forks, [](auto& each) { return each.second.is_final; });
        if (!is_known && !is_final && has_final) {
            return error_kind::wrong_state;
        }
        auto& answering = next.forks[tag];
        if (answering.crossing_offer && answering.crossing_offer->offerer == offerer) {
            answering.own_offer = std::exchange(answering.crossing_offer, {});
            answering.has_moved_on = true;
        }
        auto& made = next.standing_in(answering);
        const bool may_be_overtaken =
            (made && made->is_answered) || (is_known && is_final && !answering.is_final);
        if (made && made->offerer == offerer) {
            made->is_answered = true;
            answering.places = offerer == caller ? per_side<ip_endpoint>{made->place, place}
                                                 : per_side<ip_endpoint>{place, made->place};
            answering.places = place.port == 0 ? std::nullopt : answering.places;
        } else if (offerer == callee || !may_be_overtaken) {
            return error_kind::wrong_state;
        }
        answering.is_final = answering.is_final || is_final;
        std::erase_if(next.forks, [&](const auto& each) { return is_final && !each.second.is_final; });
        calls[id] = next;
        return {};
    }

    // The from-tag is the caller's.
    refusal roll_back(const std::string& id, const std::string& tag) {
        if (!calls.contains(id)) {
            return error_kind::not_found;
        }
        const auto forget = [](std::optional<model::offer>& made, bool is_anyones) {
            made = is_pending(made) && (is_anyones || made->offerer == caller) ? std::nullopt : made;
        };
        for (auto& [name, each] : calls[id].forks) {
            if (tag.empty() || tag == name) {
                forget(each.own_offer, !each.has_glare);
                forget(each.crossing_offer, false);
            }
        }
        forget(calls[id].open_offer, true);
        if (calls[id].forks.empty()) {
            end(id, end_reason::refused);
        }
        return {};
    }

    void remove(const std::string& id, const std::string& tag) {
        if (calls.contains(id) && !tag.empty() && calls[id].forks.size() > calls[id].forks.count(tag)) {
            calls[id].forks.erase(tag);
        } else if (calls.contains(id)) {
            end(id, end_reason::deleted);
        }
    }

    void wait(milliseconds time) {
        now += time;
        for (auto entry = calls.begin(); entry != calls.end();) {
            auto& [id, current] = *entry++;
            current.for_each_pending([&](auto& made) { made = made->expires > now ? made : std::nullopt; });
            if (current.forks.empty() && !current.open_offer) {
                end(id, end_reason::unanswered);
            }
        }
    }

    void restart(milliseconds outage) {
        now += outage;
        for (auto& [id, current] : calls) {
            current.for_each_pending([&](auto& made) { made->expires = now + offer_time_; });
        }
    }

    void end(const std::string& id, end_reason reason) {
        endings[id] = {reason, calls.at(id).used};
        calls.erase(calls.find(id));
    }

    [[nodiscard]] bool has_fork(const std::string& id, const std::string& tag) const {
        return calls.contains(id) && calls.at(id).forks.contains(tag);
    }

    instant now{std::chrono::hours(1)};
    std::map<std::string, call> calls;
    // The usage records that are due.
    std::map<std::string, std::pair<end_reason, byte_count>> endings;

private:
    std::size_t most_calls_;
    milliseconds offer_time_;
};

}  // namespace mcrelay::control::model
