test(
  'common',
  executable(
    'common-test',
    'config_test.cpp',
    'values_test.cpp',
    cpp_args: '-DEXAMPLE_CONFIG="@0@"'.format(meson.project_source_root() / 'deploy/mcrelay.toml'),
    dependencies: [common, gtest],
    override_options: unit_options,
  ),
)
