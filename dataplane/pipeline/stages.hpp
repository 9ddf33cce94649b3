#pragma once

#include <cstdint>

#include "dataplane/pipeline/mailbox.hpp"
#include "dataplane/pipeline/packet.hpp"
#include "dataplane/pipeline/rule_table.hpp"
#include "dataplane/port/topology.hpp"

// The stages of the fast path, in their order. Each is in the file of its name.
namespace mcrelay::dataplane {

// One for each worker.
struct stage_context {
    const topology& layout;
    const rule_table& rules;
    mailbox& control;
    unsigned warn_percent = 0;
    // Workers step through the IPv4 identifiers in turns, so that they never use the same one.
    std::uint16_t workers = 1;
    std::uint16_t next_identifier = 0;
    instant now{};
    bool is_silent = false;
    // Other threads may write what this one writes.
    bool has_company = workers > 1;

    [[nodiscard]] bool is_alone() const { return !has_company; }
};

// False if any packet is in pieces.
bool parse_headers(burst& packets, const topology& layout);
verdict parse_headers(packet& current, const topology& layout);

void find_rules(burst& packets, const rule_table& rules);

// Refuses what could not be delivered, so that it is not charged.
void check_paths(burst& packets, stage_context& context);

void meter(burst& packets, stage_context& context);
// For a metered packet that could not be sent after all.
void refund(const packet& current);

void rewrite_headers(burst& packets, stage_context& context);
// Puts IP and Ethernet headers for the rule's other leg before packet::transport_header.
void prepend_outer_headers(packet& current, stage_context& context);

// For a packet on its way to the host: tells the control thread if it is about one of ours.
void report_icmp_error(const packet& current, stage_context& context);

}  // namespace mcrelay::dataplane
