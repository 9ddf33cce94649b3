subdir('unit')
subdir('bench/programs')
subdir('fuzz')
