subdir('unit')
subdir('bench/programs')
