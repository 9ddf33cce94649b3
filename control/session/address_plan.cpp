#include "control/session/address_plan.hpp"

#include <algorithm>
#include <sstream>

#include "common/error.hpp"
#include "common/text.hpp"

namespace mcrelay::control {
namespace {

bool is_listed(const std::vector<ip_address>& addresses, const ip_address& address) {
    return std::ranges::find(addresses, address) != addresses.end();
}

std::vector<ip_address> addresses_in(const address_plan& plan) {
    std::vector<ip_address> all;
    for (const auto& addresses : plan.interfaces) {
        all.insert(all.end(), addresses.begin(), addresses.end());
    }
    return all;
}

template <typename Index, typename Items>
std::optional<Index> position_in(const Items& items, auto matches) {
    const auto found = std::ranges::find_if(items, matches);
    return found == items.end() ? std::nullopt : std::optional(static_cast<Index>(found - items.begin()));
}

}  // namespace

address_plan address_plan::of(const config& settings) {
    address_plan plan{.first_port = settings.media.first_port,
                      .last_port = settings.media.last_port,
                      .msrp_addresses = settings.msrp.addresses,
                      .msrp_port = settings.msrp.port};
    for (const auto& interface : settings.interfaces) {
        auto& addresses = plan.interfaces.emplace_back();
        for (const auto& prefix : interface.addresses) {
            addresses.push_back(prefix.address);
        }
    }
    return plan;
}

address_plan address_plan::from_text(std::string_view text) {
    address_plan plan;
    std::istringstream parts{std::string(text)};
    std::string word;
    char mark = 0;
    parts >> word >> plan.first_port >> mark >> plan.last_port >> mark;
    for (std::string part; std::getline(parts, part, ';');) {
        auto& addresses = plan.interfaces.emplace_back();
        for (std::istringstream words(part); words >> word;) {
            addresses.push_back(ip_address::parse(word).value_or(ip_address()));
        }
    }
    if (plan.to_text() != text) {
        fail(error_kind::invalid_input, "{} is not a list of ports and addresses", quote(text));
    }
    return plan;
}

std::string address_plan::to_text() const {
    auto text = fmt::format("ports {}-{};", first_port, last_port);
    for (const auto& addresses : interfaces) {
        for (const auto& address : addresses) {
            text += " " + address.to_string();
        }
        text += ";";
    }
    return text;
}

bool address_plan::covers(const address_plan& other) const {
    return first_port <= other.first_port && last_port >= other.last_port &&
           std::ranges::all_of(addresses_in(other), std::bind_front(is_listed, addresses_in(*this)));
}

address_change::address_change(const address_plan& before, address_plan after)
    : after_(std::move(after)), addresses_(addresses_in(after_)) {
    for (const auto& addresses : before.interfaces) {
        auto& successor = interfaces_.emplace_back();
        for (const auto& address : addresses) {
            locals_.push_back(
                position_in<local_index>(addresses_, std::bind_front(std::equal_to(), address)));
            const auto has_it = [&](const auto& others) { return is_listed(others, address); };
            successor = successor ? successor : position_in<interface_index>(after_.interfaces, has_it);
        }
    }
}

std::optional<local_index> address_change::successor_of(local_index local) const {
    return local < locals_.size() ? locals_[local] : std::nullopt;
}

bool address_change::has_port(std::uint32_t port) const {
    return port >= after_.first_port && port <= after_.last_port;
}

// A party that the relay connects to never uses the relay's port.
bool address_change::keeps(const relay_end& end, bool is_dialled) const {
    return is_listed(after_.msrp_addresses.empty() ? addresses_ : after_.msrp_addresses, end.local) &&
           (is_dialled || end.advertised.port == after_.msrp_port);
}

bool address_change::keeps(const offer& made) const {
    const auto keeps_line = [&](const offered_line& line) {
        return successor_of(line.offerer_local) && successor_of(line.answerer_local) &&
               (line.answerer_port == 0 || has_port(line.answerer_port));
    };
    const auto keeps_message = [&](const offered_message& line) {
        return keeps(line.ends[caller], false) && keeps(line.ends[callee], false);
    };
    return std::ranges::all_of(made.lines, keeps_line) && std::ranges::all_of(made.messages, keeps_message);
}

bool address_change::keeps(const dialog& fork) const {
    return std::ranges::all_of(both_sides, [&](side party) {
        const auto keeps_stream = [&](const stream& media) {
            const auto& leg = media.flow.legs[party];
            return is_listed(addresses_, leg.local) &&
                   (leg.carrier == transport::keyed_gre || has_port(leg.local_port));
        };
        const auto keeps_messages = [&](const message_stream& line) {
            return keeps(line.ends[party], line.legs[party].is_dialled());
        };
        return std::ranges::all_of(fork.streams, keeps_stream) &&
               std::ranges::all_of(fork.messages, keeps_messages);
    });
}

// A group goes on for those members that can still reach it.
bool address_change::keeps(const hosting& hosted) const {
    if (hosted.members.empty()) {
        return !hosted.invited || keeps(hosted.invited->end, false);
    }
    return std::ranges::any_of(hosted.members, [&](const hosted_member& member) {
        return !member.leg || keeps(member.end, member.leg->is_dialled());
    });
}

bool address_change::keeps(const session& current) const {
    bool has_offer = false;
    bool keeps_offer = false;
    for_each_offer(current, [&](const boxed<offer>& made) {
        has_offer = has_offer || made;
        keeps_offer = keeps_offer || (made && keeps(*made));
    });
    return std::ranges::all_of(current.dialogs, [&](const dialog& fork) { return keeps(fork); }) &&
           (!current.hosted || keeps(*current.hosted)) &&
           (current.is_answered() || !has_offer || keeps_offer);
}

void address_change::apply(boxed<offer>& made) const {
    if (made && !keeps(*made)) {
        made = {};
    }
    if (!made) {
        return;
    }
    const auto renumber = [&](local_index& local) { local = successor_of(local).value_or(0); };
    std::ranges::for_each(made->facing, renumber);
    for (auto& line : made->lines) {
        renumber(line.offerer_local);
        renumber(line.answerer_local);
        if (line.reserved) {
            renumber(line.reserved->key.local);
        }
    }
}

void address_change::apply(session& current) const {
    for_each_offer(current, [&](boxed<offer>& made) { apply(made); });
    for (auto& fork : current.dialogs) {
        for (auto& local : fork.facing) {
            local = successor_of(local).value_or(0);
        }
    }
    const auto renumber = [&](party_settings& party) {
        const auto interface = party.interface.value_or(interfaces_.size());
        party.interface = interface < interfaces_.size() ? interfaces_[interface] : std::nullopt;
    };
    std::ranges::for_each(current.parties, renumber);
    if (current.forks) {
        std::ranges::for_each(current.forks->branches, renumber, &branch::callee);
    }
}

}  // namespace mcrelay::control
