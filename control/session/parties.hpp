#pragma once

#include "control/session/negotiation.hpp"

// What offers and answers have in common: reading a party's side of a line, and facing that party.
namespace mcrelay::control {

void change_party(party_settings& party, const party_options& options, const config& settings);

// Throws for an address that the relay must not send to.
party_media media_of(const body::media_line& line, const local_addresses& locals);

// The relay's address on an interface. Throws if it has none of that family.
local_index local_on(interface_index interface, ip_family family, const draft& change);

// The same, or else its address of the other family.
local_index local_like(interface_index interface, ip_family preferred, const draft& change);

[[nodiscard]] bool hides_topology(const draft& change, side receiver, local_index facing);

// Empty where the party's SDP address is the only source accepted.
std::optional<latch_rules> latch_for(const party_settings& party, const ip_address& address,
                                     std::uint32_t epoch);

// For an offer that is the session's own, coming round again.
[[noreturn]] void fail_unnamed_pass(const body::media_line& line);

const stream* stream_at(const dialog* fork, std::size_t position, body::media_kind kind);

}  // namespace mcrelay::control
