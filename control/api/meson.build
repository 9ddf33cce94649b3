grpc = dependency('grpc++', include_type: 'system')

api_sources = custom_target(
  'api-proto',
  input: 'relay.proto',
  output: ['relay.pb.cc', 'relay.pb.h', 'relay.grpc.pb.cc', 'relay.grpc.pb.h'],
  command: [
    protoc,
    '--proto_path=@CURRENT_SOURCE_DIR@',
    '--cpp_out=@OUTDIR@',
    '--grpc_out=@OUTDIR@',
    '--plugin=protoc-gen-grpc=' + find_program('grpc_cpp_plugin').full_path(),
    '@INPUT@',
  ],
)
api_proto = declare_dependency(
  link_with: static_library('api-proto', api_sources, dependencies: [protobuf, grpc]),
  sources: [api_sources[1], api_sources[3]],
  dependencies: [protobuf, grpc],
)

# gRPC serves health checks without their descriptor, which clients that use reflection need.
health_proto = custom_target(
  'health-api-proto',
  output: ['health.pb.cc', 'health.pb.h'],
  command: [protoc, '--proto_path=/usr/share/grpc-proto/grpc/health/v1', '--cpp_out=@OUTDIR@', 'health.proto'],
)
health_descriptor = declare_dependency(
  link_whole: static_library('health-api-proto', health_proto, dependencies: protobuf),
)
