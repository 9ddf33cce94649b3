subdir('doctor')

cli_dependencies = [
  api_proto,
  common,
  dependency('absl_strings', include_type: 'system'),
  dependency('nlohmann_json', include_type: 'system'),
]

# All that needs no daemon, so that tests can link it.
cli_library = static_library(
  'cli',
  'arguments.cpp',
  'command_line.cpp',
  'command_table.cpp',
  'finding_text.cpp',
  'json.cpp',
  'node_text.cpp',
  'pcapng.cpp',
  'requests.cpp',
  'session_text.cpp',
  'table.cpp',
  'usage_text.cpp',
  dependencies: [cli_dependencies, cli11],
)
cli = declare_dependency(link_with: cli_library, dependencies: cli_dependencies)

mcrelayctl = executable(
  'mcrelayctl',
  'backup_file.cpp',
  'client.cpp',
  'commands.cpp',
  'live_commands.cpp',
  'main.cpp',
  'streams.cpp',
  dependencies: [cli, doctor],
  install: true,
)
