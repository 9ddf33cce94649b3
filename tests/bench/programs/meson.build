traffic = declare_dependency(
  link_with: static_library('traffic', 'traffic.cpp', dependencies: common),
  dependencies: common,
)

alias_target(
  'benchmarks',
  programs,
  executable('generator', 'generator.cpp', 'generator_port.cpp', dependencies: [traffic, dpdk]),
  executable('signalling', 'signalling.cpp', dependencies: [traffic, api_proto]),
  executable('msrp_load', 'msrp_load.cpp', 'msrp_party.cpp', 'tcp_stream.cpp', dependencies: common),
  executable('ng_load', 'ng_load.cpp', dependencies: [traffic, ng]),
  executable('pipeline', 'pipeline.cpp', dependencies: [traffic, fast_path, dependency('benchmark', include_type: 'system')]),
)
