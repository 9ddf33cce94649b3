body_library = static_library(
  'body',
  'headers.cpp',
  'ip_literal.cpp',
  'mcdata_info.cpp',
  'mcdata_info_rewrite.cpp',
  'message.cpp',
  'multipart.cpp',
  'osip.cpp',
  'patches.cpp',
  'sdp_layout.cpp',
  'sdp_media.cpp',
  'sdp_rewrite.cpp',
  'sip.cpp',
  'source.cpp',
  dependencies: [
    common,
    dependency('libosip2', include_type: 'system'),
    dependency('expat', include_type: 'system'),
  ],
)
body = declare_dependency(link_with: body_library, dependencies: [common])
