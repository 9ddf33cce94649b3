openssl = dependency('openssl', include_type: 'system')

if '-fsanitize=fuzzer-no-link' not in get_option('cpp_args')
  test(
    'fuzz-seeds',
    executable(
      'fuzz-seeds-test',
      'bodies.cpp',
      'entry.cpp',
      'files.cpp',
      'msrp.cpp',
      'ng.cpp',
      'packets.cpp',
      'portless_relay.cpp',
      'reassembly_test.cpp',
      'seeds_test.cpp',
      'stun.cpp',
      dependencies: [body, fast_path, ng, store, openssl, gtest],
      # Any target will do to keep entry.cpp compiled and linted.
      cpp_args: '-DFUZZ_TARGET=ng_target',
      override_options: unit_options,
    ),
  )
  subdir_done()
endif

# For scripts/fuzz. Single objects spare it minutes of compiling what no target calls.
fuzzers = {
  'packets': {
    'sources': ['portless_relay.cpp'],
    'objects': [
      fast_path_library.extract_objects(
        'pipeline/fragment.cpp',
        'pipeline/reassembly.cpp',
        'pipeline/report_icmp_error.cpp',
        'port/buffer_pool.cpp',
        'port/eal.cpp',
        'port/ring.cpp',
      ),
      stages_library.extract_objects(
        'pipeline/check_paths.cpp',
        'pipeline/find_rules.cpp',
        'pipeline/meter.cpp',
        'pipeline/parse_headers.cpp',
        'pipeline/rewrite_headers.cpp',
      ),
      tables_library.extract_objects(
        'pipeline/rule_table.cpp',
        'pipeline/splice_connection.cpp',
        'port/table_memory.cpp',
      ),
    ],
    'dependencies': [limits, dpdk],
  },
  'msrp': {
    'objects': msrp_library.extract_objects('msrp/frame_head.cpp', 'msrp/frame_reader.cpp', 'msrp/frame_writer.cpp'),
  },
  'bodies': {'dependencies': body},
  'ng': {'objects': ng_library.extract_objects('bencode.cpp', 'fields.cpp', 'request.cpp')},
  'stun': {
    'objects': msrp_library.extract_objects('msrp/ice.cpp'),
    'dependencies': [dependency('libre', include_type: 'system'), openssl],
  },
  'files': {'objects': store_library.extract_objects('records.cpp'), 'dependencies': protobuf},
}

foreach name, needs : fuzzers
  executable(
    'fuzz-' + name,
    'entry.cpp',
    name + '.cpp',
    needs.get('sources', []),
    objects: needs.get('objects', []),
    dependencies: [common, needs.get('dependencies', [])],
    cpp_args: '-DFUZZ_TARGET=@0@_target'.format(name),
    link_args: '-fsanitize=fuzzer',
  )
endforeach
