#include "dataplane/msrp/directory.hpp"

#include "common/msrp_uri.hpp"

namespace mcrelay::dataplane::msrp {
namespace {

std::string key_of(std::string_view relay_path, std::string_view party_path) {
    return std::string(session_of(relay_path)).append(" ").append(session_of(last_uri(party_path)));
}

}  // namespace

void directory::add(leg& newcomer) {
    const auto& rules = newcomer.rules();
    by_sessions_.emplace(key_of(rules.shown_path, rules.party_path), &newcomer);
    offered_.erase(std::string(session_of(rules.shown_path)));
    if (!rules.offered_path.empty()) {
        offered_again_.emplace(session_of(rules.offered_path));
    }
    if (rules.ice) {
        by_ice_name_[rules.ice->user_name] = &newcomer;
    }
}

void directory::remove(const leg& gone) {
    const auto& rules = gone.rules();
    auto [entry, last] = by_sessions_.equal_range(key_of(rules.shown_path, rules.party_path));
    while (entry != last) {
        entry = entry->second == &gone ? by_sessions_.erase(entry) : std::next(entry);
    }
    if (const auto offer = offered_again_.find(session_of(rules.offered_path));
        offer != offered_again_.end()) {
        offered_again_.erase(offer);
    }
    if (rules.ice && find_ice(rules.ice->user_name) == &gone) {
        by_ice_name_.erase(rules.ice->user_name);
    }
}

void directory::expect(std::string session, instant now) {
    if (!is_answered(session) && offered_.insert(session).second) {
        offers_.emplace_back(after(now, offer_ms_), std::move(session));
    }
    forget_offers(now);
}

void directory::forget_offers(instant now) {
    for (; !offers_.empty() && (offers_.front().first <= now || offers_.size() > most_offers_);
         offers_.pop_front()) {
        offered_.erase(offers_.front().second);
    }
}

// A member that is added again must not be taken for its old self, which may still be draining.
leg* directory::find(std::string_view to_path, std::string_view from_path) const {
    leg* found = nullptr;
    for (auto [entry, last] = by_sessions_.equal_range(key_of(to_path, from_path)); entry != last; ++entry) {
        if ((found == nullptr || found->is_retired) && entry->second->has_paths(to_path, from_path)) {
            found = entry->second;
        }
    }
    return found;
}

bool directory::is_answered(std::string_view session) const {
    const auto prefix = std::string(session) + ' ';
    const auto first = by_sessions_.lower_bound(prefix);
    return first != by_sessions_.end() && first->first.starts_with(prefix);
}

leg* directory::find_ice(std::string_view user_name) const {
    const auto found = by_ice_name_.find(user_name);
    return found == by_ice_name_.end() ? nullptr : found->second;
}

}  // namespace mcrelay::dataplane::msrp
