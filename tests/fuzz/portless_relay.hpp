#pragma once

#include <string_view>

#include "dataplane/pipeline/reassembly.hpp"
#include "dataplane/pipeline/splice_connection.hpp"
#include "dataplane/pipeline/stages.hpp"

namespace mcrelay::fuzz {

// The stages of one worker, with a rule from each kind of leg to each other kind. It checks every frame
// that it would send. A process has one, because DPDK starts only once.
class portless_relay {
public:
    // GRE keys and UDP ports count up from here. Bit 0 asks for GRE-in-UDP on the other leg, bit 1 for
    // IPv6, and bit 2 for a VLAN with checksum offloads. The one after those is an open latch.
    static constexpr std::uint16_t first_selector = 10'000, latch_selector = first_selector + 8;
    // The IPv4 caller's port of the splice. The IPv6 callee's is the next.
    static constexpr std::uint16_t splice_port = 10'020;

    static portless_relay& instance();

    // The bytes from `split_at` on, if there are any, arrive in a second buffer.
    void receive(std::string_view frame, std::size_t split_at, bool is_tag_stripped);
    void wait(milliseconds time);
    // As between two of a worker's chores: nothing is swept.
    void advance_clock(milliseconds time) { context_.now += time; }
    std::uint64_t dropped(drop_reason reason) { return counters_.dropped(reason).read(); }
    // Checks that no buffer is lost, and forgets everything. Returns how many packets had an effect.
    std::size_t finish();

private:
    portless_relay();

    dataplane::rule& add_rule(transport carrier, bool is_ipv6, std::uint16_t selector);
    void lead_to(dataplane::rule& made, transport carrier, bool is_ipv6, std::uint16_t selector, bool tagged);
    rte_mbuf* buffer_with(std::string_view bytes);
    void pass_on(const dataplane::packet& whole);
    void check_fragments(dataplane::packet sent);

    dataplane::topology layout_;
    // As the parties see the network, which lets parse_headers read what the relay sends.
    dataplane::topology far_side_;
    dataplane::buffer_pool buffers_;
    dataplane::buffer_pool large_buffers_;
    dataplane::table_memory memory_;
    dataplane::rule_table rules_;
    dataplane::mailbox mailbox_;
    dataplane::worker_counters counters_;
    dataplane::reassembly reassembly_;
    dataplane::stage_context context_;
    dataplane::metered_session& session_;
    dataplane::splice_connection& splice_;
    dataplane::burst burst_;
    std::size_t forwarded_ = 0;
};

}  // namespace mcrelay::fuzz
