#include "control/session/port_pool.hpp"

#include <algorithm>

namespace mcrelay::control {
namespace {

constexpr int random_port_tries = 16;

}  // namespace

void port_pool::count(std::uint32_t port, std::int32_t port_use::* users, std::int32_t change) {
    auto& use = uses_[port - first_port_];
    used_count_ += use.is_unused() ? 1 : 0;
    use.*users += change;
    used_count_ -= use.is_unused() ? 1 : 0;
}

void port_pool::add_party(const flow_key& key) {
    if (key.remote.is_unspecified()) {
        count(key.selector, &port_use::latches, 1);
        return;
    }
    count(key.selector, &port_use::parties, 1);
    const party user{key.remote, key.via};
    const auto position = static_cast<std::uint16_t>(key.selector - first_port_);
    auto& ports = ports_by_party_[user];
    ports.insert(std::ranges::lower_bound(ports, position), position);
    if (uses_[position].offers > 0 && std::ranges::count(recent_answerers_, user) == 0) {
        recent_answerers_[oldest_recent_++ % recent_answerers_.size()] = user;
    }
}

void port_pool::remove_party(const flow_key& key) {
    if (key.remote.is_unspecified()) {
        count(key.selector, &port_use::latches, -1);
        return;
    }
    count(key.selector, &port_use::parties, -1);
    const auto entry = ports_by_party_.find({key.remote, key.via});
    auto& ports = entry->second;
    ports.erase(std::ranges::lower_bound(ports, key.selector - first_port_));
    if (ports.empty()) {
        ports_by_party_.erase(entry);
    }
}

const port_pool::port_list& port_pool::ports_of(const party& user) const {
    static const port_list none;
    const auto found = ports_by_party_.find(user);
    return found == ports_by_party_.end() ? none : found->second;
}

// Random tries keep ports unpredictable, and the sweep finds the last free one.
template <port_pool::use_test Suits>
std::optional<std::uint16_t> port_pool::search(std::span<const party> avoided,
                                               const random_source& random) const {
    std::size_t position = 0;
    const auto has_it = [&](const party& user) {
        return std::ranges::binary_search(ports_of(user), position);
    };
    for (int attempt = 0; attempt < random_port_tries; ++attempt) {
        position = random() % uses_.size();
        if ((uses_[position].*Suits)() && std::ranges::none_of(avoided, has_it)) {
            return port_at(position);
        }
    }
    std::vector<std::uint8_t> is_taken(uses_.size());
    for (const auto& user : avoided) {
        for (const auto taken : ports_of(user)) {
            is_taken[taken] = 1;
        }
    }
    for (std::size_t step = 0; step < uses_.size(); ++step) {
        position = position + 1 == uses_.size() ? 0 : position + 1;
        if (is_taken[position] == 0 && (uses_[position].*Suits)()) {
            return port_at(position);
        }
    }
    return std::nullopt;
}

std::optional<std::uint16_t> port_pool::pick_for_party(const flow_key& pattern,
                                                       const random_source& random) const {
    const std::array user{party{pattern.remote, pattern.via}};
    // Known parties crowd into the first eighth, which leaves unused ports for offers.
    const auto& taken = ports_of(user[0]);
    for (int attempt = 0; attempt < random_port_tries; ++attempt) {
        const std::size_t position = random() % (uses_.size() / 8 + 1);
        if (uses_[position].is_safe() && !std::ranges::binary_search(taken, position)) {
            return port_at(position);
        }
    }
    const auto port = search<&port_use::is_safe>(user, random);
    return port ? port : search<&port_use::is_shareable>(user, random);
}

std::optional<std::uint16_t> port_pool::pick_unused(const random_source& random) const {
    if (used_count_ == uses_.size()) {
        return std::nullopt;
    }
    return search<&port_use::is_unused>({}, random);
}

// Once every port is in use, the answerer may turn out to have the chosen one already.
std::optional<std::uint16_t> port_pool::pick_for_offer(const random_source& random) const {
    auto port = pick_unused(random);
    port = port ? port : search<&port_use::is_safe>(recent_answerers_, random);
    return port ? port : search<&port_use::is_shareable>({}, random);
}

}  // namespace mcrelay::control
