#include "control/session/claims.hpp"

#include <utility>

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

port_pool& claim_registry::pool_of(const flow_key& key) {
    return pools_.try_emplace({key.local, key.carrier}, first_port_, port_count_).first->second;
}

std::uint16_t claim_registry::pick_port(const claim& pattern) {
    const auto& pool = pool_of(pattern.key);
    std::optional<std::uint16_t> port;
    if (pattern.blind) {
        port = pool.pick_for_offer(random_);
    } else if (pattern.key.remote.is_unspecified()) {
        port = pool.pick_unused(random_);
    } else {
        port = pool.pick_for_party(pattern.key, random_);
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

bool claim_registry::still_suits(const claim& port, session_id owner) {
    const auto& key = port.key;
    if (port.blind || key.remote.is_unspecified()) {
        return pool_of(key).is_unused(key.selector);
    }
    return is_free_for(key, owner) && pool_of(key).is_shareable(key.selector);
}

void claim_registry::hold(const claim& wanted, session_id owner) {
    const auto& key = wanted.key;
    if (wanted.blind) {
        pool_of(key).add_offer(key.selector);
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
        pool_of(key).add_party(key);
    }
}

void claim_registry::clear_way_for(const claim& wanted, session_id owner) {
    const auto found = wanted.blind ? holders_.end() : holders_.find(wanted.key);
    if (found == holders_.end() || found->second.owner == owner) {
        return;
    }
    if (found->second.holds > 0) {
        fail(error_kind::in_use, "another session here has {} {}", is_port(wanted.key) ? "port" : "GRE key",
             wanted.key.selector);
    }
    forget(wanted.key);
}

void claim_registry::release(const claim& held, std::optional<instant> used_until) {
    if (held.blind) {
        pool_of(held.key).remove_offer(held.key.selector);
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
        pool_of(key).remove_party(key);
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
