#include "control/session/claims.hpp"

#include <algorithm>

#include "common/error.hpp"

namespace mcrelay::control {
namespace {

constexpr int random_tries = 16;

bool is_port(const flow_key& key) {
    return key.carrier != transport::keyed_gre;
}

}  // namespace

claim_registry::claim_registry(const config& settings, random_source random)
    : locals_(settings.interfaces),
      first_port_(settings.media.first_port),
      port_count_(settings.media.last_port - settings.media.first_port + 1U),
      rest_(settings.timeouts.reuse_ms),
      random_(std::move(random)) {
    // Growing it later would stop the daemon for as long as it takes to move every entry.
    holders_.reserve(std::size_t{2} * settings.dataplane.max_sessions);
}

std::uint32_t claim_registry::pick_gre_key(flow_key pattern) const {
    for (int attempt = 0; attempt < random_tries; ++attempt) {
        pattern.selector = random_();
        if (!holders_.contains(pattern)) {
            return pattern.selector;
        }
    }
    fail(error_kind::no_capacity, "no GRE key is free towards {}", pattern.remote.to_string());
}

claim_registry::port_uses& claim_registry::uses_of(const flow_key& key) {
    return ports_.try_emplace({key.local, key.carrier}, port_count_).first->second;
}

bool claim_registry::is_taken(flow_key key, const ip_address& remote, std::uint16_t port) const {
    key.remote = remote;
    key.selector = port;
    return holders_.contains(key);
}

// Random tries keep ports unpredictable, and the sweep finds the last free one.
template <typename Predicate>
std::optional<std::uint16_t> claim_registry::search(const port_uses& uses, Predicate suits) const {
    std::size_t position = 0;
    for (std::size_t step = 0; step < random_tries + port_count_; ++step) {
        position = step < random_tries ? random_() % port_count_ : position + 1;
        position = position == port_count_ ? 0 : position;
        if (suits(static_cast<std::uint16_t>(first_port_ + position), uses[position])) {
            return port_at(position);
        }
    }
    return std::nullopt;
}

std::optional<std::uint16_t> claim_registry::pick_for_known(const flow_key& pattern,
                                                            const port_uses& uses) const {
    const auto is_free = [&](std::uint16_t port, port_use /*use*/) {
        return !is_taken(pattern, pattern.remote, port) && !is_taken(pattern, {}, port);
    };
    const auto is_safe = [&](std::uint16_t port, port_use use) {
        return use.offers == 0 && is_free(port, use);
    };
    // Known parties crowd into the first eighth, which leaves unused ports for blind offers.
    for (int attempt = 0; attempt < random_tries; ++attempt) {
        const std::size_t position = random_() % (port_count_ / 8 + 1);
        if (is_safe(port_at(position), uses[position])) {
            return port_at(position);
        }
    }
    const auto port = search(uses, is_safe);
    return port ? port : search(uses, is_free);
}

// Every port is in use, so the answerer may turn out to have this one already.
std::optional<std::uint16_t> claim_registry::pick_shared_blind(const flow_key& pattern,
                                                               const port_uses& uses) const {
    const auto is_shareable = [&](std::uint16_t port, port_use /*use*/) {
        return !is_taken(pattern, {}, port);
    };
    const auto port = search(uses, [&](std::uint16_t candidate, port_use use) {
        const auto has_it = [&](const ip_address& party) { return is_taken(pattern, party, candidate); };
        return use.offers == 0 && std::ranges::none_of(recent_parties_, has_it) &&
               is_shareable(candidate, use);
    });
    return port ? port : search(uses, is_shareable);
}

std::uint16_t claim_registry::pick_port(const claim& pattern) {
    const auto& uses = uses_of(pattern.key);
    std::optional<std::uint16_t> port;
    if (!pattern.blind && !pattern.key.remote.is_unspecified()) {
        port = pick_for_known(pattern.key, uses);
    } else {
        // A latch that is open to any address cannot share its port.
        port = search(uses, [](std::uint16_t /*port*/, port_use use) { return use.is_unused(); });
        port = port || !pattern.blind ? port : pick_shared_blind(pattern.key, uses);
    }
    if (!port) {
        fail(error_kind::no_capacity, "no port of {} is free for this party; widen media.port_range",
             locals_[pattern.key.local].address.to_string());
    }
    return *port;
}

// A resting key is the parties' to choose again: the specification asks only that it be unused.
bool claim_registry::is_free_for(const flow_key& key, session_id owner) const {
    const auto found = holders_.find(key);
    return found == holders_.end() || found->second.owner == owner ||
           (found->second.holds == 0 && !is_port(key));
}

void claim_registry::hold(const claim& wanted, session_id owner) {
    const auto& key = wanted.key;
    if (wanted.blind) {
        ++uses_of(key)[key.selector - first_port_].offers;
        ++blind_holds_;
        return;
    }
    if (!is_free_for(key, owner)) {
        fail(error_kind::in_use, "{} {} is already in use between {} and {}{}",
             is_port(key) ? "port" : "GRE key", key.selector,
             key.remote.is_unspecified() ? "any latching party" : key.remote.to_string(),
             locals_[key.local].address.to_string(),
             is_port(key) ? "; offer again with the answerer's expected address, or widen media.port_range"
                          : "");
    }
    const auto [entry, is_new] = holders_.try_emplace(key);
    entry->second.owner = owner;
    ++entry->second.holds;
    if (is_new && is_port(key)) {
        ++uses_of(key)[key.selector - first_port_].parties;
        if (std::ranges::count(recent_parties_, key.remote) == 0) {
            recent_parties_[oldest_recent_++ % recent_parties_.size()] = key.remote;
        }
    }
}

void claim_registry::release(const claim& held, std::optional<instant> used_until) {
    if (held.blind) {
        --uses_of(held.key)[held.key.selector - first_port_].offers;
        --blind_holds_;
        return;
    }
    auto& entry = holders_.at(held.key);
    if (used_until) {
        entry.rests_until = *used_until + rest_;
    }
    if (--entry.holds > 0) {
        return;
    }
    if (entry.rests_until == instant{}) {
        forget(held.key);
    } else {
        resting_.emplace_back(entry.rests_until, held.key);
    }
}

void claim_registry::wake_rested(instant now) {
    for (; !resting_.empty() && resting_.front().first <= now; resting_.pop_front()) {
        const auto found = holders_.find(resting_.front().second);
        if (found != holders_.end() && found->second.holds == 0 && found->second.rests_until <= now) {
            forget(resting_.front().second);
        }
    }
}

void claim_registry::forget(const flow_key& key) {
    holders_.erase(key);
    if (is_port(key)) {
        --uses_of(key)[key.selector - first_port_].parties;
    }
}

reservation::~reservation() {
    for (const auto& each : held_) {
        registry_->release(each, std::nullopt);
    }
}

void reservation::hold(const claim& wanted) {
    registry_->hold(wanted, owner_);
    held_.push_back(wanted);
}

std::uint32_t reservation::take_gre_key(flow_key pattern) {
    pattern.selector = registry_->pick_gre_key(pattern);
    hold({pattern});
    return pattern.selector;
}

std::uint16_t reservation::take_port(claim pattern) {
    const auto port = registry_->pick_port(pattern);
    pattern.key.selector = port;
    hold(pattern);
    return port;
}

}  // namespace mcrelay::control
