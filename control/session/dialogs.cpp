#include "control/session/dialogs.hpp"

#include <algorithm>
#include <utility>

#include "control/session/members.hpp"

namespace mcrelay::control {
namespace {

void forget(boxed<offer>& refused, session& current) {
    if (is_pending(refused)) {
        current.priority =
            current.priority == refused->priority ? refused->priority_before : current.priority;
        refused.reset();
    }
}

void forget_one_of_two(session& current, dialog& fork, const session_ref& ref) {
    auto* earlier = &standing_offer(current, fork);
    auto* later = &fork.crossing_offer;
    if (!*later || (is_pending(*earlier) && (*earlier)->number > (*later)->number)) {
        std::swap(earlier, later);
    }
    const auto is_meant = [&](const boxed<offer>& made) {
        return is_pending(made) && (ref.from_tag.empty() || made->offerer == offerer_in(current, ref));
    };
    if (is_meant(*later)) {
        forget(*later, current);
    } else if (is_meant(*earlier) && !is_pending(*later)) {
        forget(*earlier, current);
    } else if (is_meant(*earlier)) {
        // The later offer may have asked for the same class, so that stays unless it too is refused.
        (*later)->priority_before = (*earlier)->priority_before;
        earlier->reset();
    }
}

}  // namespace

const std::string& callee_tag_in(const session_ref& ref, const session& current) {
    return ref.from_tag.empty() || ref.from_tag == current.caller_tag ? ref.to_tag : ref.from_tag;
}

side offerer_in(const session& current, const session_ref& ref) {
    return ref.from_tag == current.caller_tag ? caller : callee;
}

dialog* dialog_named(session& current, const session_ref& ref) {
    return current.find_dialog(callee_tag_in(ref, current));
}

boxed<offer>& standing_offer(session& current, dialog& fork) {
    return fork.has_moved_on ? fork.last_offer : current.open_offer;
}

const offer* offer_before(const session& current, const dialog* named, side offerer) {
    if (named != nullptr && named->crossing_offer && named->crossing_offer->offerer == offerer) {
        return named->crossing_offer.get();
    }
    return named != nullptr && named->last_offer ? named->last_offer.get() : current.open_offer.get();
}

void keep_offer(session& current, dialog* named, offer made) {
    if (named == nullptr) {
        current.open_offer = std::move(made);
        for (auto& fork : current.dialogs) {
            if (is_pending(fork.last_offer) && fork.last_offer->offerer == callee) {
                fork.crossing_offer = std::move(fork.last_offer);
            } else if (fork.crossing_offer && fork.crossing_offer->offerer == caller) {
                fork.crossing_offer.reset();
            }
            fork.last_offer.reset();
            fork.has_moved_on = false;
            fork.has_glare = static_cast<bool>(fork.crossing_offer);
        }
        return;
    }
    if (named->crossing_offer && named->crossing_offer->offerer == made.offerer) {
        named->crossing_offer.reset();
    }
    const auto& standing = standing_offer(current, *named);
    if (is_pending(standing) && standing->offerer != made.offerer) {
        named->crossing_offer = std::move(made);
    } else {
        named->last_offer = std::move(made);
        named->has_moved_on = true;
    }
    named->has_glare = static_cast<bool>(named->crossing_offer);
}

offer* offer_to_answer(session& current, dialog& fork, side offerer) {
    if (fork.crossing_offer && fork.crossing_offer->offerer == offerer) {
        fork.last_offer = std::exchange(fork.crossing_offer, {});
        fork.has_moved_on = true;
    }
    return standing_offer(current, fork).get();
}

bool names_only_a_fork(const session& current, const session_ref& ref) {
    const auto& tag = callee_tag_in(ref, current);
    const bool is_group = current.hosted && current.hosted->kind == hosting_kind::group;
    return !tag.empty() && tag != current.caller_tag &&
           (is_group ||
            std::ranges::any_of(current.dialogs, [&](const dialog& fork) { return fork.callee_tag != tag; }));
}

void remove_fork(session& current, const session_ref& ref) {
    if (current.hosted) {
        remove_member(current, callee_tag_in(ref, current));
    }
    std::erase_if(current.dialogs,
                  [&](const dialog& fork) { return fork.callee_tag == callee_tag_in(ref, current); });
}

void roll_back(session& current, const session_ref& ref) {
    const auto& tag = callee_tag_in(ref, current);
    const bool names_none = tag.empty() || tag == current.caller_tag;
    bool spares_open_offer = static_cast<bool>(current.hosted);
    for (auto& fork : current.dialogs) {
        if (!names_none && fork.callee_tag != tag) {
            continue;
        }
        if (fork.has_glare) {
            forget_one_of_two(current, fork, ref);
            spares_open_offer = spares_open_offer || !fork.has_moved_on;
        } else {
            forget(fork.last_offer, current);
        }
    }
    if (!spares_open_offer) {
        forget(current.open_offer, current);
    }
}

void expire_offers(session& current, instant now) {
    for_each_offer(current, [now](boxed<offer>& made) {
        if (is_pending(made) && made->expires <= now) {
            made.reset();
        }
    });
}

}  // namespace mcrelay::control
