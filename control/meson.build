subdir('body')
subdir('session')
subdir('store')
subdir('api')
subdir('cli')
subdir('ng')

mcrelayd = executable(
  'mcrelayd',
  'api/capture_streams.cpp',
  'api/doorway.cpp',
  'api/event_streams.cpp',
  'api/findings.cpp',
  'api/node_replies.cpp',
  'api/server.cpp',
  'api/replies.cpp',
  'api/requests.cpp',
  'main.cpp',
  'metrics/exporter.cpp',
  'metrics/families.cpp',
  'metrics/http_server.cpp',
  'ng/commands.cpp',
  'ng/datagram_socket.cpp',
  'ng/server.cpp',
  'service/call_turns.cpp',
  'service/dataplane_link.cpp',
  'service/lost_sessions.cpp',
  'service/naming.cpp',
  'service/relay.cpp',
  'service/relay_members.cpp',
  'service/relay_operation.cpp',
  'service/relay_rates.cpp',
  'service/session_keeper.cpp',
  'service/sip_refusal.cpp',
  'service/store_opening.cpp',
  'standby/follower.cpp',
  'standby/mirror.cpp',
  'standby/node_role.cpp',
  'standby/redis_client.cpp',
  'standby/shared_store.cpp',
  dependencies: [
    allocator,
    api_proto,
    body,
    daemon,
    health_descriptor,
    ng,
    session,
    store,
    cxx.find_library('grpc++_reflection'),
    dependency('hiredis', include_type: 'system'),
    dependency('prometheus-cpp-core', include_type: 'system'),
  ],
  # GCC 12 takes the allocator of Asio's coroutines for a mismatch.
  cpp_args: '-Wno-mismatched-new-delete',
  install: true,
)
