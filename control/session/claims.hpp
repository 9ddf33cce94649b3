#pragma once

#include <array>
#include <cstdint>
#include <deque>
#include <functional>
#include <map>
#include <optional>
#include <unordered_map>
#include <vector>

#include "common/config.hpp"
#include "common/flow_key.hpp"

namespace mcrelay::control {

// A GRE key or a port that a session holds between one of the relay's addresses and a party's.
struct claim {
    flow_key key;
    // The port is in an offer, and the party that will answer is not known yet.
    bool blind = false;
};

// Who holds which keys and ports, and the choice of new ones. Both are unique only for a pair of
// addresses, so one relay address serves any number of parties.
class claim_registry {
public:
    using random_source = std::function<std::uint32_t()>;

    claim_registry(const config& settings, random_source random);

    // Each takes a key without its selector, and throws if none is free.
    [[nodiscard]] std::uint32_t pick_gre_key(flow_key pattern) const;
    [[nodiscard]] std::uint16_t pick_port(const claim& pattern);
    // For SDP that needs a port which no packet will use.
    [[nodiscard]] std::uint16_t any_port() const { return port_at(random_()); }

    [[nodiscard]] bool is_free_for(const flow_key& key, session_id owner) const;
    // Holds are counted. Throws unless the claim is free for the owner.
    void hold(const claim& wanted, session_id owner);
    // What packets have used rests before it is picked again, so that stragglers enter no new session.
    void release(const claim& held, std::optional<instant> used_until);
    void wake_rested(instant now);

    // Held or resting.
    [[nodiscard]] std::size_t size() const { return holders_.size() + blind_holds_; }

private:
    struct holder {
        session_id owner = 0;
        instant rests_until{};
        std::uint32_t holds = 0;
    };

    struct port_use {
        std::uint32_t parties = 0;
        std::uint32_t offers = 0;

        [[nodiscard]] bool is_unused() const { return parties == 0 && offers == 0; }
    };
    using port_uses = std::vector<port_use>;

    [[nodiscard]] std::uint16_t port_at(std::size_t position) const {
        return static_cast<std::uint16_t>(first_port_ + position % port_count_);
    }
    [[nodiscard]] bool is_taken(flow_key key, const ip_address& remote, std::uint16_t port) const;
    port_uses& uses_of(const flow_key& key);
    template <typename Predicate>
    std::optional<std::uint16_t> search(const port_uses& uses, Predicate suits) const;
    [[nodiscard]] std::optional<std::uint16_t> pick_for_known(const flow_key& pattern,
                                                              const port_uses& uses) const;
    [[nodiscard]] std::optional<std::uint16_t> pick_shared_blind(const flow_key& pattern,
                                                                 const port_uses& uses) const;
    void forget(const flow_key& key);

    local_addresses locals_;
    std::uint16_t first_port_;
    std::size_t port_count_;
    milliseconds rest_;
    random_source random_;
    std::unordered_map<flow_key, holder, flow_key_hash> holders_;
    std::map<std::pair<local_index, transport>, port_uses> ports_;
    std::deque<std::pair<instant, flow_key>> resting_;
    std::size_t blind_holds_ = 0;
    // The parties that took ports last, and so are the likeliest to answer the next offer.
    std::array<ip_address, 4> recent_parties_;
    std::size_t oldest_recent_ = 0;
};

// Holds claims for a change that may yet be abandoned.
class reservation {
public:
    reservation(claim_registry& registry, session_id owner) : registry_(&registry), owner_(owner) {}
    reservation(reservation&&) = default;
    reservation& operator=(reservation&&) = delete;
    ~reservation();

    void hold(const claim& wanted);
    std::uint32_t take_gre_key(flow_key pattern);
    std::uint16_t take_port(claim pattern);
    [[nodiscard]] bool can_hold(const flow_key& key) const { return registry_->is_free_for(key, owner_); }
    [[nodiscard]] std::uint16_t any_port() const { return registry_->any_port(); }

private:
    claim_registry* registry_;
    session_id owner_;
    std::vector<claim> held_;
};

}  // namespace mcrelay::control
