#pragma once

#include <array>
#include <cstdint>
#include <string_view>

namespace mcrelay {

// One list makes the enum and the names, so the two cannot drift. docs/monitoring.md explains each.
#define MCRELAY_DROP_REASONS(REASON) \
    REASON(truncated)                \
    REASON(oversized)                \
    REASON(wrong_mac)                \
    REASON(unknown_vlan)             \
    REASON(bad_ip_header)            \
    REASON(bad_ip_checksum)          \
    REASON(bad_udp_header)           \
    REASON(bad_tcp_header)           \
    REASON(bad_transport_checksum)   \
    REASON(bad_gre_header)           \
    REASON(missing_gre_key)          \
    REASON(bad_fragment)             \
    REASON(fragment_timeout)         \
    REASON(no_session)               \
    REASON(wrong_interface)          \
    REASON(wrong_source_port)        \
    REASON(latch_timeout)            \
    REASON(on_hold)                  \
    REASON(gate_closed)              \
    REASON(no_route)                 \
    REASON(no_next_hop)              \
    REASON(rate_limit)               \
    REASON(volume_limit)             \
    REASON(time_limit)               \
    REASON(tcp_no_connection)        \
    REASON(tcp_unexpected_syn)       \
    REASON(tcp_out_of_window)        \
    REASON(tcp_resend_excess)        \
    REASON(tcp_contended)            \
    REASON(loop)                     \
    REASON(no_buffer)                \
    REASON(transmit_queue_full)      \
    REASON(host_rate_limit)          \
    REASON(host_queue_full)          \
    REASON(standby)                  \
    REASON(overhead_excess)

#define MCRELAY_ENUMERATOR(name) name,
#define MCRELAY_NAME(name) std::string_view(#name),

enum class drop_reason : std::uint8_t { MCRELAY_DROP_REASONS(MCRELAY_ENUMERATOR) };
[[maybe_unused]] inline constexpr std::array drop_reason_names{MCRELAY_DROP_REASONS(MCRELAY_NAME)};

#undef MCRELAY_NAME
#undef MCRELAY_ENUMERATOR
#undef MCRELAY_DROP_REASONS

}  // namespace mcrelay
