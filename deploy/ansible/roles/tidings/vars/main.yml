# Ansible would look for a relative path in the role, and a user means the working folder.
tidings_wheel_path: "{{ tidings_wheel | expanduser | realpath }}"
tidings_wheelhouse_path: "{{ tidings_wheelhouse | expanduser | realpath }}"
tidings_credentials:
  secret: "{{ tidings_secret_file | expanduser | realpath }}"
  token: "{{ tidings_token_file | expanduser | realpath }}"

# Named by content, because a lab rebuilds a wheel far more often than it raises the version.
tidings_release: >-
  /opt/tidings/releases/{{ tidings_wheel_path.split('/')[-1].split('-')[1] }}-{{
  tidings_wheel_file.stat.checksum[:12] }}

tidings_http_ip: "{{ {'0.0.0.0': '127.0.0.1', '::': '::1'}.get(tidings_http_host, tidings_http_host) }}"
tidings_url: >-
  http://{{ '[%s]' % tidings_http_ip if ':' in tidings_http_ip else tidings_http_ip }}:{{
  tidings_http_port }}

# The first machine has no seed, so it calls itself ready even if it can talk to nobody.
tidings_needs_neighbour: >-
  {{ not tidings_allow_split | bool and groups.tidings | reject('eq', inventory_hostname)
     | map('extract', hostvars) | selectattr('tidings_was_active', 'defined')
     | selectattr('tidings_was_active.rc', 'eq', 0) | list | length > 0 }}
