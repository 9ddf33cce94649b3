test(
  'session',
  executable(
    'session-test',
    'claims_test.cpp',
    'dialogs_test.cpp',
    'media_test.cpp',
    'properties_test.cpp',
    'records_test.cpp',
    dependencies: [session, store, stories, gtest],
    override_options: unit_options,
  ),
)
