gtest = [dependency('gtest_main', include_type: 'system'), dependency('gmock', include_type: 'system')]
# Optimising test bodies would double the build time and prove nothing more.
unit_options = ['optimization=0']

stories = declare_dependency(
  link_with: static_library(
    'stories',
    'stories.cpp',
    include_directories: root_include,
    dependencies: cxx.find_library('rapidcheck'),
    override_options: unit_options,
  ),
)

subdir('common')
subdir('control/body')
subdir('control/cli')
subdir('control/ng')
subdir('control/session')
subdir('dataplane')
