#include "control/session/dialogs.hpp"

#include <algorithm>

#include "control/session/members.hpp"

namespace mcrelay::control {
namespace {

const std::string& callee_tag_in(const session_ref& ref, const session& current) {
    return ref.from_tag.empty() || ref.from_tag == current.caller_tag ? ref.to_tag : ref.from_tag;
}

void forget(boxed<offer>& refused, session& current) {
    if (refused && !refused->answered) {
        current.priority =
            current.priority == refused->priority ? refused->priority_before : current.priority;
        refused.reset();
    }
}

}  // namespace

side offerer_in(const session& current, const session_ref& ref) {
    return ref.from_tag == current.caller_tag ? caller : callee;
}

dialog* dialog_named(session& current, const session_ref& ref) {
    return current.find_dialog(callee_tag_in(ref, current));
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
    for (auto& fork : current.dialogs) {
        if (names_none || fork.callee_tag == tag) {
            forget(fork.last_offer, current);
        }
    }
    if (!current.hosted) {
        forget(current.open_offer, current);
    }
}

void expire_offers(session& current, instant now) {
    const auto expire = [now](boxed<offer>& made) {
        if (made && !made->answered && made->expires <= now) {
            made.reset();
        }
    };
    expire(current.open_offer);
    for (auto& fork : current.dialogs) {
        expire(fork.last_offer);
    }
}

}  // namespace mcrelay::control
