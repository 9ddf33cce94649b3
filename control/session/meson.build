session_library = static_library(
  'session',
  'answer.cpp',
  'claims.cpp',
  'dialogs.cpp',
  'event_log.cpp',
  'join_line.cpp',
  'offer.cpp',
  'parties.cpp',
  'port_pool.cpp',
  'requests.cpp',
  'session.cpp',
  'session_book.cpp',
  'session_view.cpp',
  dependencies: common,
)
session = declare_dependency(link_with: session_library, dependencies: common)
