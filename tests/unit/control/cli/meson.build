test(
  'cli',
  executable('cli-test', 'output_test.cpp', 'requests_test.cpp', dependencies: [cli, gtest], override_options: unit_options),
)
