subdir('unit')
subdir('bench/programs')
subdir('fuzz')

executable('planted-faults', 'planted_faults.cpp', dependencies: threads, override_options: unit_options)
