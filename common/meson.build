common_library = static_library(
  'common',
  'address.cpp',
  'config.cpp',
  'config_interfaces.cpp',
  'config_keys.cpp',
  'config_setting.cpp',
  'config_text.cpp',
  'config_toml.cpp',
  'text.cpp',
  'units.cpp',
  include_directories: root_include,
  dependencies: [fmt, spdlog, dependency('tomlplusplus', include_type: 'system')],
)
common = declare_dependency(link_with: common_library, include_directories: root_include, dependencies: [fmt])
