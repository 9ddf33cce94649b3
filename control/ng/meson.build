# The messages alone, so that tests can link them. The server is part of mcrelayd.
ng_library = static_library(
  'ng',
  'bencode.cpp',
  'call_names.cpp',
  'fields.cpp',
  'flag_string.cpp',
  'replies.cpp',
  'request.cpp',
  dependencies: session,
)
ng = declare_dependency(link_with: ng_library, dependencies: session)
