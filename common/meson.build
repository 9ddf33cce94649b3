common_library = static_library(
  'common',
  'address.cpp',
  'config.cpp',
  'config_changes.cpp',
  'config_interfaces.cpp',
  'config_keys.cpp',
  'config_msrp.cpp',
  'config_priority.cpp',
  'config_setting.cpp',
  'config_store.cpp',
  'config_text.cpp',
  'config_toml.cpp',
  'config_warnings.cpp',
  'devices.cpp',
  'heartbeat.cpp',
  'local_addresses.cpp',
  'log.cpp',
  'msrp_uri.cpp',
  'private_files.cpp',
  'text.cpp',
  'units.cpp',
  include_directories: root_include,
  dependencies: [fmt, spdlog, dependency('tomlplusplus', include_type: 'system')],
)
common = declare_dependency(link_with: common_library, include_directories: root_include, dependencies: [fmt])

asio = declare_dependency(dependencies: [dependency('boost', version: '>=1.81', include_type: 'system'), threads])

link_sources = custom_target(
  'link-proto',
  input: 'link/link.proto',
  output: ['link.pb.cc', 'link.pb.h'],
  command: [protoc, '--proto_path=@CURRENT_SOURCE_DIR@/link', '--cpp_out=@OUTDIR@', '@INPUT@'],
)

# What the two daemons share and the CLI does not need.
daemon_library = static_library(
  'daemon',
  'daemon.cpp',
  'drain_mark.cpp',
  'link/channel.cpp',
  'link/codec.cpp',
  'link/message_codec.cpp',
  'supervisor.cpp',
  link_sources,
  dependencies: [common, asio, cli11, protobuf, dependency('libsystemd', include_type: 'system')],
)
daemon = declare_dependency(
  link_with: daemon_library,
  sources: link_sources[1],
  dependencies: [common, asio, protobuf],
)
