doctor_library = static_library(
  'doctor',
  'devices.cpp',
  'doctor.cpp',
  'files.cpp',
  'ports.cpp',
  'resources.cpp',
  dependencies: [
    common,
    dependency('libcrypto', include_type: 'system'),
    dependency('nlohmann_json', include_type: 'system'),
  ],
)
doctor = declare_dependency(link_with: doctor_library)
