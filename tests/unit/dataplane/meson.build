test(
  'dataplane',
  executable(
    'dataplane-test',
    'limits_test.cpp',
    'rule_table_test.cpp',
    'tcp_test.cpp',
    # These tests need DPDK's headers, but none of its libraries.
    objects: fast_path_library.extract_objects(
      'pipeline/rule_table.cpp',
      'pipeline/splice_connection.cpp',
      'port/table_memory.cpp',
    ),
    dependencies: [limits, dpdk.partial_dependency(compile_args: true, includes: true), threads, gtest],
    override_options: unit_options,
  ),
)
