test(
  'dataplane',
  executable(
    'dataplane-test',
    'limit_properties_test.cpp',
    'limits_test.cpp',
    'rule_table_test.cpp',
    'tcp_test.cpp',
    link_with: tables_library,
    dependencies: [limits, dpdk_headers, threads, stories, gtest],
    override_options: unit_options,
  ),
)

test(
  'msrp',
  executable(
    'msrp-test',
    'msrp/frames_test.cpp',
    'msrp/ice_test.cpp',
    'msrp/tls_test.cpp',
    dependencies: [
      msrp,
      daemon,
      dependency('libre', include_type: 'system'),
      dependency('openssl', include_type: 'system'),
      gtest,
    ],
    override_options: unit_options,
  ),
)
