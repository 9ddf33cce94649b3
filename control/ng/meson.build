# The messages alone, so that tests can link them. The server is part of mcrelayd.
ng_library = static_library(
  'ng',
  'bencode.cpp',
  'fields.cpp',
  'replies.cpp',
  'request.cpp',
  dependencies: session,
)
ng = declare_dependency(link_with: ng_library, dependencies: session)
