common_library = static_library(
  'common',
  'address.cpp',
  'text.cpp',
  include_directories: root_include,
  dependencies: [fmt, spdlog, dependency('tomlplusplus', include_type: 'system')],
)
common = declare_dependency(link_with: common_library, include_directories: root_include, dependencies: [fmt])
