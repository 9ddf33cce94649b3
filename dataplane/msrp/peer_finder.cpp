#include "dataplane/msrp/peer_finder.hpp"

#include <algorithm>

#include "common/log.hpp"
#include "common/text.hpp"
#include "dataplane/msrp/sockets.hpp"

namespace mcrelay::dataplane::msrp {
namespace {

// A further name waits for its leg's next attempt.
constexpr std::size_t most_names_at_once = 1024;
constexpr std::size_t most_addresses_of_name = 8;
constexpr std::chrono::seconds between_name_warnings{10};

std::optional<ip_address> source_for(const ip_address& remote, const message_leg_rules& rules) {
    return remote.family() == rules.local.family() ? rules.local : rules.connect_by_name->other_local;
}

}  // namespace

void peer_finder::find(leg& wanted) {
    const auto& rules = wanted.rules();
    if (const auto& name = rules.connect_by_name;
        name && (waiting_.size() < most_names_at_once || waiting_.contains(name->host))) {
        const auto [entry, is_new] = waiting_.try_emplace(name->host);
        if (is_new) {
            names_.look_up(name->host);
        }
        // A leg that is still waiting at its next attempt tries the address in its SDP meanwhile.
        if (entry->second.insert(wanted.weak_from_this()).second) {
            return;
        }
    }
    if (rules.connect_to) {
        connect_(wanted, rules.local, *rules.connect_to);
    }
}

void peer_finder::collect() {
    for (const auto& found : names_.collect()) {
        const auto entry = waiting_.extract(found.host);
        for (const auto& each : entry.mapped()) {
            const auto wanted = each.lock();
            if (wanted && wanted->home() == nullptr && !shared_.is_standby &&
                wanted->rules().connect_by_name && wanted->rules().connect_by_name->host == found.host) {
                connect(*wanted, found);
            }
        }
    }
}

void peer_finder::connect(leg& wanted, const name_resolver::result& found) {
    const auto& rules = wanted.rules();
    std::vector<ip_endpoint> places;
    // Those of the leg's own family come first.
    std::ptrdiff_t preferred = 0;
    for (const auto& address : found.addresses) {
        const auto own = locals_.find_named(address);
        const ip_endpoint place{own ? locals_[*own].address : address, rules.connect_by_name->port};
        if (places.size() < most_addresses_of_name && source_for(place.address, rules) &&
            may_connect(place, settings_.msrp)) {
            const bool is_preferred = place.address.family() == rules.local.family();
            places.insert(is_preferred ? places.begin() + preferred++ : places.end(), place);
        }
    }
    if (rules.connect_to && std::ranges::count(places, *rules.connect_to) == 0) {
        places.push_back(*rules.connect_to);
    }
    if (!places.empty()) {
        const auto remote = wanted.take_turn_among(std::move(places));
        connect_(wanted, *source_for(remote.address, rules), remote);
        return;
    }
    ++shared_.counters.closed[static_cast<std::size_t>(close_reason::unresolved)];
    if (shared_.now >= next_warning_) {
        next_warning_ = shared_.now + between_name_warnings;
        log::warning(
            "cannot connect to the MSRP host {}: {}", quote(found.host),
            found.failure.empty() ? "it has no address that the relay may connect to" : found.failure);
    }
}

}  // namespace mcrelay::dataplane::msrp
