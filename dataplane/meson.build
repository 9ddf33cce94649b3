dpdk = declare_dependency(
  dependencies: dependency('libdpdk', version: '>=22.11', include_type: 'system'),
  compile_args: '-DALLOW_EXPERIMENTAL_API',
)
libnl = dependency('libnl-route-3.0', include_type: 'system')

# Plain logic, without DPDK.
limits_library = static_library(
  'limits',
  'limits/limit_watch.cpp',
  'limits/tcp_ledger.cpp',
  'limits/volume_meter.cpp',
  dependencies: common,
)
limits = declare_dependency(link_with: limits_library, dependencies: common)

msrp_library = static_library(
  'msrp',
  'msrp/allowance.cpp',
  'msrp/backlog.cpp',
  'msrp/connection.cpp',
  'msrp/directory.cpp',
  'msrp/frame_head.cpp',
  'msrp/frame_reader.cpp',
  'msrp/frame_writer.cpp',
  'msrp/ice.cpp',
  'msrp/inbox.cpp',
  'msrp/layers.cpp',
  'msrp/leg.cpp',
  'msrp/name_resolver.cpp',
  'msrp/outbox.cpp',
  'msrp/parcel.cpp',
  'msrp/peer_finder.cpp',
  'msrp/poller.cpp',
  'msrp/room_members.cpp',
  'msrp/room_messages.cpp',
  'msrp/sockets.cpp',
  'msrp/switchboard.cpp',
  'msrp/tcp_connection.cpp',
  'msrp/tcp_server.cpp',
  'msrp/tls_identity.cpp',
  'msrp/tls_stream.cpp',
  dependencies: [
    asio,
    limits,
    dependency('libcares', include_type: 'system'),
    dependency('libre', include_type: 'system'),
    dependency('openssl', include_type: 'system'),
  ],
)
msrp = declare_dependency(link_with: msrp_library, dependencies: limits)

# These need DPDK's headers, but none of its libraries.
dpdk_headers = dpdk.partial_dependency(compile_args: true, includes: true)
tables_library = static_library(
  'tables',
  'ledger/kept_file.cpp',
  'ledger/kept_folder.cpp',
  'ledger/ledger.cpp',
  'pipeline/rule_table.cpp',
  'pipeline/splice_connection.cpp',
  'port/table_memory.cpp',
  dependencies: [limits, dpdk_headers],
)

stages_library = static_library(
  'stages',
  'pipeline/check_paths.cpp',
  'pipeline/dispatcher.cpp',
  'pipeline/find_rules.cpp',
  'pipeline/host_admission.cpp',
  'pipeline/meter.cpp',
  'pipeline/parse_headers.cpp',
  'pipeline/rewrite_headers.cpp',
  dependencies: [limits, dpdk],
  override_options: 'optimization=3',
)

fast_path_library = static_library(
  'fast-path',
  'pipeline/capture_tap.cpp',
  'pipeline/fragment.cpp',
  'pipeline/grace_periods.cpp',
  'pipeline/reassembly.cpp',
  'pipeline/report_icmp_error.cpp',
  'pipeline/waiting_room.cpp',
  'pipeline/worker.cpp',
  'port/announcer.cpp',
  'port/borrowed_link.cpp',
  'port/buffer_pool.cpp',
  'port/eal.cpp',
  'port/host_interface.cpp',
  'port/host_path.cpp',
  'port/netlink_links.cpp',
  'port/netlink_routes.cpp',
  'port/network.cpp',
  'port/network_keeper.cpp',
  'port/next_hop_table.cpp',
  'port/nic.cpp',
  'port/open_device.cpp',
  'port/port_alarm.cpp',
  'port/ring.cpp',
  'port/watched_link.cpp',
  'port/xdp_buffers.cpp',
  'sessions/compile_rule.cpp',
  'sessions/kept_flows.cpp',
  'sessions/leg_paths.cpp',
  'sessions/reset_splice.cpp',
  'sessions/rule_publisher.cpp',
  'sessions/session_standby.cpp',
  'sessions/session_table.cpp',
  link_whole: [stages_library, tables_library],
  dependencies: [limits, dpdk, libnl, asio],
)
fast_path = declare_dependency(link_with: fast_path_library, dependencies: [limits, msrp, dpdk, libnl, threads])

usage_sources = custom_target(
  'usage-proto',
  input: 'ledger/usage.proto',
  output: ['usage.pb.cc', 'usage.pb.h'],
  command: [protoc, '--proto_path=@CURRENT_SOURCE_DIR@/ledger', '--cpp_out=@OUTDIR@', '@INPUT@'],
)

mcrelay_dataplane = executable(
  'mcrelay-dataplane',
  'ledger/checkpoint.cpp',
  'ledger/usage_pages.cpp',
  'diagnosis/capture_reader.cpp',
  'diagnosis/leg_faults.cpp',
  'main.cpp',
  'sessions/link_server.cpp',
  'sessions/page_exchange.cpp',
  'sessions/session_copies.cpp',
  'sessions/state_reporter.cpp',
  usage_sources,
  dependencies: [
    allocator,
    daemon,
    fast_path,
    dependency('liblz4', include_type: 'system'),
    dependency('zlib', include_type: 'system'),
  ],
  install: true,
)
