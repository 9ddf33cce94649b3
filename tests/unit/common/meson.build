test(
  'common',
  executable(
    'common-test',
    'config_changes_test.cpp',
    'config_test.cpp',
    'link_test.cpp',
    'values_test.cpp',
    cpp_args: '-DEXAMPLE_CONFIG="@0@"'.format(meson.project_source_root() / 'deploy/mcrelay.toml'),
    dependencies: [daemon, gtest],
    override_options: unit_options,
  ),
)
