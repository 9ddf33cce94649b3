store_library = static_library(
  'store',
  'database.cpp',
  'records.cpp',
  dependencies: [session, protobuf, dependency('sqlite3', include_type: 'system')],
)
store = declare_dependency(link_with: store_library, dependencies: session)
