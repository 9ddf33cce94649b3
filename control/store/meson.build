store_library = static_library(
  'store',
  'backup.cpp',
  'connection.cpp',
  'database.cpp',
  'gaps.cpp',
  'records.cpp',
  'witness.cpp',
  dependencies: [session, protobuf, dependency('sqlite3', include_type: 'system')],
)
store = declare_dependency(link_with: store_library, dependencies: session)
