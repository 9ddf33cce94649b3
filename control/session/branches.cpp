#include "control/session/branches.hpp"

#include <algorithm>
#include <iterator>
#include <ranges>
#include <utility>

#include "common/error.hpp"
#include "common/text.hpp"
#include "control/session/members.hpp"
#include "control/session/parties.hpp"
#include "control/session/priority.hpp"

namespace mcrelay::control {
namespace {

// A group may have as many as it may have members.
constexpr std::size_t most_branches = 32;
constexpr std::size_t remembered_reoffers = 4;
constexpr branch_number nameless = 0;

enum class branch_failure : std::uint8_t { names_no_branch, call_goes_on, call_is_over };

forking& forks_of(session& current) {
    if (!current.forks) {
        current.forks = forking{.branches = {branch{}}};
    }
    return *current.forks;
}

branch_number number_of(const session& current, const std::string& name) {
    if (!current.forks) {
        return nameless;
    }
    const auto& branches = current.forks->branches;
    const auto found = std::ranges::find(branches, name, &branch::name);
    return found == branches.end() ? nameless : static_cast<branch_number>(found - branches.begin());
}

branch& branch_at(session& current, branch_number number) {
    return current.forks->branches.at(number);
}

bool is_ringing(session& current, branch_number number) {
    return is_pending(number == current.forks->current ? current.open_offer
                                                       : branch_at(current, number).made);
}

std::size_t answers_in(const session& current, branch_number number) {
    return static_cast<std::size_t>(
        current.hosted ? std::ranges::count(current.hosted->members, number, &hosted_member::branch)
                       : std::ranges::count(current.dialogs, number, &dialog::branch));
}

void enter_branch(session& current, branch_number number) {
    if (!current.forks || number == current.forks->current || current.hosted) {
        return;
    }
    if (!current.users) {
        current.users = party_users{};
    }
    for (const auto each : {std::exchange(current.forks->current, number), number}) {
        auto& other = branch_at(current, each);
        std::swap(other.made, current.open_offer);
        std::swap(other.callee, current.parties[callee]);
        std::swap(other.callee_user, current.users->names[callee]);
    }
}

// A dialog stays in its branch, whatever Via branch its later requests have.
branch_number number_for(session& current, const session_ref& ref) {
    if (const dialog* named = dialog_named(current, ref)) {
        return named->branch;
    }
    const auto number = number_of(current, ref.branch);
    return number != nameless || !current.forks ? number : current.forks->current;
}

void refuse_if_failed(session& current, branch_number number) {
    if (current.forks && branch_at(current, number).has_failed) {
        fail(error_kind::wrong_state, "branch {} of call {} has been deleted",
             quote(branch_at(current, number).name), quote(current.call_id));
    }
}

// A call that passes the relay twice comes under a new Via branch too.
void refuse_own_offer(const draft& change, const body::description& contents) {
    for_each_offer(change.next, [&](const boxed<offer>& made) {
        for (std::size_t position = 0; made && position < contents.media.size(); ++position) {
            const auto& line = contents.media[position];
            const auto was_outside = [&](const offered_line& earlier) {
                const auto& address = earlier.offerer.address;
                return earlier.position == position && !address.is_unspecified() &&
                       !change.locals.find(address);
            };
            const bool is_inside = line.address && change.locals.find_named(*line.address);
            if ((is_inside && std::ranges::any_of(made->lines, was_outside)) ||
                std::ranges::count(made->messages, line.path, &offered_message::shown_path) > 0) {
                fail_unnamed_pass(line);
            }
        }
    });
}

// A branch that has failed gives up its place first, and then one that has nothing left.
branch_number spare_branch(session& current) {
    const auto count = static_cast<branch_number>(current.forks->branches.size());
    for (const bool must_have_failed : {true, false}) {
        for (branch_number number = 1; number < count; ++number) {
            if ((!must_have_failed || branch_at(current, number).has_failed) &&
                number != current.forks->current && !is_ringing(current, number) &&
                answers_in(current, number) == 0) {
                return number;
            }
        }
    }
    fail(error_kind::no_capacity, "call {} has its {} branches", quote(current.call_id), count - 1);
}

// The branch of that name, which is new or is tried again.
branch_number open_branch(draft& change, const std::string& name) {
    auto& next = change.next;
    auto& branches = forks_of(next).branches;
    auto number = number_of(next, name);
    if (number == nameless) {
        const bool is_full = branches.size() > (next.hosted ? most_members : most_branches);
        number = is_full ? spare_branch(next) : static_cast<branch_number>(branches.size());
        (is_full ? branches[number] : branches.emplace_back()) = {
            .name = name, .callee = {.latch = change.settings.media.latch}};
        change.has_new_callee = !next.hosted;
    }
    branches[number].has_failed = false;
    return number;
}

void note_reoffer(session& current, const std::string& name) {
    if (name.empty() || number_of(current, name) != nameless) {
        return;
    }
    auto& reoffers = forks_of(current).reoffers;
    std::erase_if(reoffers, [&](const reoffer& each) { return each.name == name; });
    if (reoffers.size() >= remembered_reoffers) {
        reoffers.erase(reoffers.begin());
    }
    reoffers.push_back({name, current.offer_count});
}

// Two branches can reach one phone, which may answer both under one tag.
void follow_answer_to_its_branch(session& current, const session_ref& ref) {
    dialog* named = dialog_named(current, ref);
    const auto number = number_of(current, ref.branch);
    if (named != nullptr && number != nameless && number != named->branch && is_ringing(current, number) &&
        !is_pending(named->last_offer) && !named->crossing_offer) {
        named->branch = number;
        named->last_offer.reset();
        named->has_moved_on = false;
    }
}

branch_failure fail_reoffer(draft& change, const std::string& name) {
    auto& next = change.next;
    const auto found = std::ranges::find(next.forks->reoffers, name, &reoffer::name);
    if (found == next.forks->reoffers.end()) {
        return branch_failure::names_no_branch;
    }
    for (const auto& fork : next.dialogs) {
        for (const auto* made : {&fork.last_offer, &fork.crossing_offer}) {
            if (is_pending(*made) && (*made)->number == found->offer_number) {
                const per_side<std::string> tags{next.caller_tag, fork.callee_tag};
                const side offerer = (*made)->offerer;
                roll_back_in_branch(change, {next.call_id, tags[offerer], tags[opposite(offerer)]});
                found->has_failed = true;
            }
        }
    }
    // Once the offer is answered, this is a script that gives its BYE the same name.
    return found->has_failed ? branch_failure::call_goes_on : branch_failure::names_no_branch;
}

branch_failure fail_invitation(session& group, branch_number number) {
    auto& members = group.hosted->members;
    std::erase_if(members, [&](const hosted_member& each) { return each.branch == number; });
    const bool has_others =
        std::ranges::any_of(members, [&](const auto& each) { return each.rules.name != group.caller_tag; });
    const auto& branches = group.forks->branches;
    return has_others || !std::ranges::all_of(branches.begin() + 1, branches.end(), &branch::has_failed)
               ? branch_failure::call_goes_on
               : branch_failure::call_is_over;
}

// The branch that answered last, or else the latest that may still answer.
std::optional<branch_number> survivor_of(session& current) {
    for (const auto& fork : std::views::reverse(current.dialogs)) {
        if (!fork.has_failed) {
            return fork.branch;
        }
    }
    for (auto number = static_cast<branch_number>(current.forks->branches.size()); number-- > 0;) {
        if (is_ringing(current, number)) {
            return number;
        }
    }
    return std::nullopt;
}

branch_failure fail_fork(session& current, branch_number number) {
    enter_branch(current, number);
    current.open_offer.reset();
    auto& dialogs = current.dialogs;
    for (auto& fork : dialogs) {
        if (fork.branch == number) {
            fork = {.callee_tag = fork.callee_tag, .branch = number, .has_failed = true};
        }
    }
    const auto survivor = survivor_of(current);
    if (!survivor) {
        return branch_failure::call_is_over;
    }
    enter_branch(current, *survivor);
    if (!std::ranges::all_of(dialogs, &dialog::has_failed)) {
        std::erase_if(dialogs, std::mem_fn(&dialog::has_failed));
    }
    return branch_failure::call_goes_on;
}

// Tags that name one fork say more than a branch, since a script may give every fork the same branch.
bool tags_say_more(session& current, const session_ref& ref, branch_number number) {
    const auto& tag = callee_tag_in(ref, current);
    if (tag.empty() || tag == current.caller_tag) {
        return false;
    }
    return current.hosted || std::ranges::any_of(current.dialogs, [&](const dialog& fork) {
               return !fork.has_failed && (fork.branch == number) != (fork.callee_tag == tag);
           });
}

branch_failure fail_branch(draft& change, const session_ref& ref) {
    auto& next = change.next;
    if (!has_branch(next, ref.branch)) {
        return branch_failure::names_no_branch;
    }
    const auto number = number_of(next, ref.branch);
    if (number == nameless) {
        return fail_reoffer(change, ref.branch);
    }
    if (tags_say_more(next, ref, number)) {
        return branch_failure::names_no_branch;
    }
    if (std::exchange(branch_at(next, number).has_failed, true)) {
        return branch_failure::call_goes_on;
    }
    return next.hosted ? fail_invitation(next, number) : fail_fork(next, number);
}

// The session shows the callee of the fork that answered last.
void enter_last_dialog(session& current) {
    if (!current.dialogs.empty() && !current.dialogs.back().has_failed) {
        enter_branch(current, current.dialogs.back().branch);
    }
}

}  // namespace

negotiation_result offer_in_branch(draft& change, const offer_request& request,
                                   const body::description& contents, routed_interfaces routed, instant now) {
    auto& next = change.next;
    const auto& name = request.ref.branch;
    if (const dialog* named = dialog_named(next, request.ref)) {
        refuse_if_failed(next, named->branch);
        enter_branch(next, named->branch);
        auto result = apply_offer(change, request, contents, routed, now);
        note_reoffer(next, name);
        return result;
    }
    if (name.empty() || request.starts_group || next.hosted) {
        auto result = apply_offer(change, request, contents, routed, now);
        if (!name.empty()) {
            open_branch(change, name);
        }
        return result;
    }
    refuse_own_offer(change, contents);
    const auto number = open_branch(change, name);
    enter_branch(next, number);

    // An offer outside a dialog follows on from the dialogs that there are, so those of others stand aside.
    auto& dialogs = next.dialogs;
    std::vector<dialog> others;
    for (auto& fork : std::exchange(dialogs, {})) {
        (fork.branch == number && !fork.has_failed ? dialogs : others).push_back(std::move(fork));
    }
    auto result = apply_offer(change, request, contents, routed, now);
    dialogs.insert(dialogs.begin(), std::move_iterator(others.begin()), std::move_iterator(others.end()));
    return result;
}

negotiation_result answer_in_branch(draft& change, const answer_request& request,
                                    const body::description& contents) {
    auto& next = change.next;
    if (!next.forks) {
        return apply_answer(change, request, contents);
    }
    follow_answer_to_its_branch(next, request.ref);
    const auto number = number_for(next, request.ref);
    refuse_if_failed(next, number);
    enter_branch(next, number);
    std::erase_if(next.dialogs, std::mem_fn(&dialog::has_failed));
    auto result = apply_answer(change, request, contents);
    if (next.hosted) {
        if (auto* member = member_named(*next.hosted, request.ref.to_tag);
            member != nullptr && number != nameless) {
            member->branch = number;
        }
        return result;
    }
    next.dialogs.back().branch = number;
    // The others keep their offers, since a second 200 OK can cross its CANCEL, but no longer their ports.
    for (auto& other : next.forks->branches) {
        if (other.made && request.is_final) {
            other.made->answered = true;
        }
    }
    return result;
}

void roll_back_in_branch(draft& change, const session_ref& ref) {
    auto& next = change.next;
    const auto before = next.priority;
    enter_branch(next, number_for(next, ref));
    roll_back(next, ref);
    enter_last_dialog(next);
    if (next.priority != before) {
        set_priority(next, next.priority, change.settings);
    }
}

bool outlives_delete(draft& change, const session_ref& ref) {
    if (const auto outcome = fail_branch(change, ref); outcome != branch_failure::names_no_branch) {
        return outcome == branch_failure::call_goes_on;
    }
    if (!names_only_a_fork(change.next, ref)) {
        return false;
    }
    remove_fork(change.next, ref);
    enter_last_dialog(change.next);
    return true;
}

bool outlives_rollback(draft& change, const session_ref& ref) {
    auto& next = change.next;
    if (const auto number = number_of(next, ref.branch);
        number != nameless && answers_in(next, number) == 0) {
        if (const auto outcome = fail_branch(change, ref); outcome != branch_failure::names_no_branch) {
            return outcome == branch_failure::call_goes_on || next.is_answered();
        }
    }
    // One invited party's refusal leaves a group's offer open to the others.
    if (!next.is_answered() && (!next.hosted || ref.to_tag.empty())) {
        return false;
    }
    roll_back_in_branch(change, ref);
    return true;
}

bool has_branch(const session& current, const std::string& name) {
    return number_of(current, name) != nameless ||
           (current.forks && std::ranges::count(current.forks->reoffers, name, &reoffer::name) > 0);
}

}  // namespace mcrelay::control
