#pragma once

#include <cstddef>
#include <deque>
#include <map>
#include <set>
#include <string>
#include <string_view>

#include "dataplane/msrp/leg.hpp"

namespace mcrelay::dataplane::msrp {

// Finds a leg by what a request or an ICE check says.
class directory {
public:
    // Offers are forgotten, oldest first, after this time or beyond this number.
    directory(std::uint64_t offer_ms, std::size_t most_offers)
        : offer_ms_(offer_ms), most_offers_(most_offers) {}

    void add(leg& newcomer);
    void remove(const leg& gone);
    void expect(std::string session, instant now);
    void forget_offers(instant now);
    // While sessions are being restored, any request may be for one of them.
    void expect_anything(bool expects) { expects_anything_ = expects; }

    [[nodiscard]] leg* find(std::string_view to_path, std::string_view from_path) const;
    // Whether the relay's URI is in an offer that has had no answer, or one that others have answered.
    [[nodiscard]] bool is_offered(std::string_view session) const {
        return expects_anything_ || offered_.contains(session) || offered_again_.contains(session);
    }
    [[nodiscard]] bool is_answered(std::string_view session) const;
    [[nodiscard]] leg* find_ice(std::string_view user_name) const;

private:
    std::uint64_t offer_ms_;
    std::size_t most_offers_;
    bool expects_anything_ = false;
    // Forks, and a group's invited members, share the relay's URI. So the key has both session ids.
    std::multimap<std::string, leg*, std::less<>> by_sessions_;
    std::map<std::string, leg*, std::less<>> by_ice_name_;
    std::set<std::string, std::less<>> offered_;
    // Of the legs whose party has yet to answer a later offer.
    std::multiset<std::string, std::less<>> offered_again_;
    std::deque<std::pair<instant, std::string>> offers_;
};

}  // namespace mcrelay::dataplane::msrp
