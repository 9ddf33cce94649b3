test(
  'body',
  executable(
    'body-test',
    'mcdata_info_test.cpp',
    'message_test.cpp',
    'sdp_test.cpp',
    dependencies: [body, gtest],
    override_options: unit_options,
  ),
)
