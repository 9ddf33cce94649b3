ng_library = static_library(
  'ng',
  'bencode.cpp',
  'commands.cpp',
  'datagram_socket.cpp',
  'fields.cpp',
  'replies.cpp',
  'request.cpp',
  'server.cpp',
  dependencies: [daemon, session],
  # GCC 12 takes the allocator of Asio's coroutines for a mismatch.
  cpp_args: '-Wno-mismatched-new-delete',
)
ng = declare_dependency(link_with: ng_library, dependencies: session)
