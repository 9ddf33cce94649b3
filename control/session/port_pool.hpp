#pragma once

#include <array>
#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "common/flow_key.hpp"

namespace mcrelay::control {

using random_source = std::function<std::uint32_t()>;

// The ports of one of the relay's addresses, for UDP or for TCP, and the choice among them. A port is
// used by any number of parties, each once, and by offers whose answerer is not known yet.
class port_pool {
public:
    port_pool(std::uint16_t first_port, std::size_t size) : first_port_(first_port), uses_(size) {}

    // Each key names a party and a port.
    void add_party(const flow_key& key);
    void remove_party(const flow_key& key);
    void add_offer(std::uint32_t port) { count(port, &port_use::offers, 1); }
    void remove_offer(std::uint32_t port) { count(port, &port_use::offers, -1); }

    [[nodiscard]] bool is_unused(std::uint32_t port) const { return uses_[port - first_port_].is_unused(); }
    [[nodiscard]] bool is_shareable(std::uint32_t port) const {
        return uses_[port - first_port_].is_shareable();
    }

    [[nodiscard]] std::optional<std::uint16_t> pick_for_party(const flow_key& pattern,
                                                              const random_source& random) const;
    // For a latch that is open to any address, which cannot share its port.
    [[nodiscard]] std::optional<std::uint16_t> pick_unused(const random_source& random) const;
    [[nodiscard]] std::optional<std::uint16_t> pick_for_offer(const random_source& random) const;

private:
    using party = std::pair<ip_address, entrance>;
    // Positions in the range, sorted.
    using port_list = std::vector<std::uint16_t>;

    struct port_use {
        std::int32_t parties = 0;
        std::int32_t offers = 0;
        // Open to any address.
        std::int32_t latches = 0;

        [[nodiscard]] bool is_shareable() const { return latches == 0; }
        // No answer can claim it for the same party later.
        [[nodiscard]] bool is_safe() const { return is_shareable() && offers == 0; }
        [[nodiscard]] bool is_unused() const { return is_safe() && parties == 0; }
    };
    using use_test = bool (port_use::*)() const;

    void count(std::uint32_t port, std::int32_t port_use::* users, std::int32_t change);
    template <use_test Suits>
    std::optional<std::uint16_t> search(std::span<const party> avoided, const random_source& random) const;
    [[nodiscard]] const port_list& ports_of(const party& user) const;
    [[nodiscard]] std::uint16_t port_at(std::size_t position) const {
        return static_cast<std::uint16_t>(first_port_ + position);
    }

    std::uint16_t first_port_;
    std::vector<port_use> uses_;
    std::size_t used_count_ = 0;
    std::map<party, port_list> ports_by_party_;
    // The last parties to answer offers, and so the likeliest to answer the next.
    std::array<party, 4> recent_answerers_{};
    std::size_t oldest_recent_ = 0;
};

}  // namespace mcrelay::control
