project(
  'mcrelay',
  'cpp',
  version: '0.1.0',
  meson_version: '>=1.0',
  default_options: [
    'cpp_std=c++20',
    'optimization=2',
    'debug=false',
    'b_pie=true',
    'warning_level=2',
    'werror=true',
    # Most of the time goes on headers, so each target is compiled as one file. Its private names must differ.
    'unity=on',
    'unity_size=100',
  ],
)

cxx = meson.get_compiler('cpp')
add_project_arguments(
  '-DMCRELAY_VERSION="@0@"'.format(meson.project_version()),
  '-Wshadow',
  # GCC takes a source file of a unity build for a header.
  cxx.get_supported_arguments('-Wno-subobject-linkage'),
  # Designated initialisers leave out the members whose defaults are right.
  '-Wno-missing-field-initializers',
  # The meters need a 16-byte compare-and-swap, and DPDK needs SSE 4.2.
  '-march=x86-64-v2',
  # Lets position-independent code inline its own functions.
  '-fno-semantic-interposition',
  language: 'cpp',
)

root_include = include_directories('.')
threads = dependency('threads')
fmt = dependency('fmt', include_type: 'system')
spdlog = dependency('spdlog', include_type: 'system')
protobuf = dependency('protobuf', include_type: 'system')
cli11 = dependency('CLI11', include_type: 'system')
protoc = find_program('protoc')
# glibc hands out the holes between a million sessions in turn, so each allocation would miss the cache.
allocator = get_option('b_sanitize') == 'none' ? dependency('jemalloc') : []

subdir('common')
subdir('control')
subdir('dataplane')
programs = [mcrelayd, mcrelay_dataplane, mcrelayctl]
alias_target('programs', programs)

subdir('deploy')
# The package is built from a copy without them.
if import('fs').is_dir('tests')
  subdir('tests')
endif
