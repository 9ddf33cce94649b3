subdir('body')
subdir('api')
subdir('cli')
