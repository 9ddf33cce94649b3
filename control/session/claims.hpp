#pragma once

#include <cstdint>
#include <deque>
#include <map>
#include <optional>
#include <unordered_map>
#include <vector>

#include "common/config.hpp"
#include "common/flow_key.hpp"
#include "control/session/port_pool.hpp"

namespace mcrelay::control {

// A GRE key or a port that a session holds between one of the relay's addresses and a party's.
struct claim {
    flow_key key;
    // The port is in an offer, and the party that will answer is not known yet.
    bool blind = false;

    bool operator==(const claim&) const = default;
};

// Who holds which keys and ports, and the choice of new ones. Both are unique only for a pair of
// addresses, so one relay address serves any number of parties.
class claim_registry {
public:
    claim_registry(const config& settings, random_source random);

    // Each takes a key without its selector, and throws if none is free.
    [[nodiscard]] std::uint32_t pick_gre_key(flow_key pattern) const;
    [[nodiscard]] std::uint16_t pick_port(const claim& pattern);
    // For SDP that needs a port which no packet will use.
    [[nodiscard]] std::uint16_t any_port() const {
        return static_cast<std::uint16_t>(first_port_ + random_() % port_count_);
    }

    [[nodiscard]] std::uint32_t random() const { return random_(); }

    [[nodiscard]] bool is_free_for(const flow_key& key, session_id owner) const;
    // Whether a port that was picked for another pattern, or let go since, will do for this one.
    [[nodiscard]] bool still_suits(const claim& port, session_id owner);
    // Holds are counted. Throws unless the claim is free for the owner.
    void hold(const claim& wanted, session_id owner);
    // What packets have used rests before it is picked again, so that stragglers enter no new session.
    void release(const claim& held, std::optional<instant> used_until);
    // For a claim that another node has granted. It ends the rest, and throws if the claim is held.
    void clear_way_for(const claim& wanted, session_id owner);
    void wake_rested(instant now);
    void set_rest(milliseconds rest) { rest_ = rest; }

    // Held or resting.
    [[nodiscard]] std::size_t size() const { return holders_.size() + blind_holds_; }

private:
    struct holder {
        session_id owner = 0;
        instant rests_until{};
        std::uint32_t holds = 0;
    };

    port_pool& pool_of(const flow_key& key);
    void forget(const flow_key& key);

    local_addresses locals_;
    std::uint16_t first_port_;
    std::size_t port_count_;
    milliseconds rest_;
    random_source random_;
    std::unordered_map<flow_key, holder, flow_key_hash> holders_;
    std::map<std::pair<local_index, transport>, port_pool> pools_;
    std::deque<std::pair<instant, flow_key>> resting_;
    std::size_t blind_holds_ = 0;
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
    [[nodiscard]] bool still_suits(const claim& port) const { return registry_->still_suits(port, owner_); }
    [[nodiscard]] std::uint16_t any_port() const { return registry_->any_port(); }
    [[nodiscard]] std::uint32_t random() const { return registry_->random(); }

private:
    claim_registry* registry_;
    session_id owner_;
    std::vector<claim> held_;
};

}  // namespace mcrelay::control
