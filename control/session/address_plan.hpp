#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "control/session/session.hpp"

namespace mcrelay::control {

// Where a relay can be reached.
struct address_plan {
    // Sessions refer to interfaces and addresses by their position here.
    std::vector<std::vector<ip_address>> interfaces;
    std::uint16_t first_port = 0;
    std::uint16_t last_port = 0;
    // The text leaves these two out, since no session numbers them.
    std::vector<ip_address> msrp_addresses;
    std::uint16_t msrp_port = 0;

    static address_plan of(const config& settings);
    // This is a stored format. Reading throws error_kind::invalid_input.
    static address_plan from_text(std::string_view text);
    [[nodiscard]] std::string to_text() const;

    // Whether it has every address and media port of the other.
    [[nodiscard]] bool covers(const address_plan& other) const;
    bool operator==(const address_plan&) const = default;
};

// Takes sessions that were made under one plan to another.
class address_change {
public:
    address_change(const address_plan& before, address_plan after);

    // False if an address or a port that its parties send to is gone.
    [[nodiscard]] bool keeps(const session& current) const;
    // Renumbers a session that it keeps, and forgets the offers that name what is gone.
    void apply(session& current) const;

private:
    [[nodiscard]] bool has_port(std::uint32_t port) const;
    [[nodiscard]] bool keeps(const relay_end& end, bool is_dialled) const;
    [[nodiscard]] bool keeps(const offer& made) const;
    [[nodiscard]] bool keeps(const dialog& fork) const;
    [[nodiscard]] bool keeps(const hosting& hosted) const;
    [[nodiscard]] std::optional<local_index> successor_of(local_index local) const;
    void apply(boxed<offer>& made) const;

    address_plan after_;
    std::vector<ip_address> addresses_;
    // By the numbers that they had before.
    std::vector<std::optional<local_index>> locals_;
    std::vector<std::optional<interface_index>> interfaces_;
};

}  // namespace mcrelay::control
