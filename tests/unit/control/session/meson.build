test(
  'session',
  executable(
    'session-test',
    'claims_test.cpp',
    'dialogs_test.cpp',
    'media_test.cpp',
    dependencies: [session, gtest],
    override_options: unit_options,
  ),
)
