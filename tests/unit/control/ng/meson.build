test(
  'ng',
  executable('ng-test', 'messages_test.cpp', dependencies: [ng, gtest], override_options: unit_options),
)
