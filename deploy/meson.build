data_dir = get_option('datadir') / 'mcrelay'

subdir('systemd')

install_data('mcrelay.toml', '../control/api/relay.proto', install_dir: data_dir)
foreach folder : ['examples', 'grafana', 'kamailio', 'keepalived', 'prometheus']
  if import('fs').is_dir(folder)
    install_subdir(folder, install_dir: data_dir, exclude_directories: '__pycache__')
  endif
endforeach
doc_dir = get_option('datadir') / 'doc/mcrelay'
install_data('../README.md', install_dir: doc_dir)
install_subdir('../docs', install_dir: doc_dir)

completions = get_option('datadir') / 'bash-completion/completions'
install_data('manual/completion.bash', rename: 'mcrelayctl', install_dir: completions)
foreach name : ['mcrelayd', 'mcrelay-dataplane']
  install_symlink(name, pointing_to: 'mcrelayctl', install_dir: completions)
endforeach

# The pages are made of the programs' own help, so that they cannot drift.
meson.add_install_script(
  find_program('manual/install_pages.py'),
  get_option('mandir'),
  meson.project_version(),
  files('../docs/configuration.md'),
  programs,
)
