values = {
  'bindir': get_option('prefix') / get_option('bindir'),
  'datadir': get_option('prefix') / data_dir,
  'hardening': import('fs').read('hardening.conf').strip(),
}
foreach unit : ['mcrelayd.service', 'mcrelay-dataplane.service']
  configure_file(input: unit + '.in', output: unit, configuration: values, install_dir: 'lib/systemd/system')
endforeach
configure_file(
  input: 'tmpfiles.conf.in',
  output: 'mcrelay.conf',
  configuration: values,
  install_dir: 'lib/tmpfiles.d',
)
install_data('sysusers.conf', rename: 'mcrelay.conf', install_dir: 'lib/sysusers.d')
install_data('af-xdp.conf', 'uio.conf', install_dir: data_dir / 'systemd')
install_data('98-mcrelay.link', install_dir: 'lib/systemd/network')
