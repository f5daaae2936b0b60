- name: Read the wheel
  ansible.builtin.stat: {path: "{{ tidings_wheel_path }}", checksum_algorithm: sha256}
  delegate_to: localhost
  become: false
  register: tidings_wheel_file

- name: Require a wheel
  ansible.builtin.assert:
    that:
      - tidings_wheel_file.stat.isreg | default(false)
      - tidings_wheel_path | basename is match('tidings-.+-.+[.]whl$')
    fail_msg: >-
      tidings_wheel is '{{ tidings_wheel }}', which is no Tidings wheel; run `make wheel`,
      and give -e tidings_wheel=FILE
    quiet: true

- name: Refuse settings that belong to the unit or to other variables
  ansible.builtin.assert:
    that: taken | length == 0
    fail_msg: >-
      tidings_settings cannot set {{ taken | join(', ') }}; use tidings_secret_file,
      tidings_token_file, tidings_link_port, tidings_http_host and tidings_http_port, and mount
      another disk at /var/lib/tidings
    quiet: true
  vars:
    taken: >-
      {{ tidings_settings | map('lower')
         | select('match', '((secret|token)([-_]file)?|data[-_]dir|listen|http)$') | list }}

- name: Require Python 3.11 and pip 22.3
  ansible.builtin.command:
    argv:
      - "{{ tidings_python }}"
      - -c
      - >-
        import pip, sys, venv;
        sys.exit(sys.version_info < (3, 11) or [*map(int, pip.__version__.split('.')[:2])] < [22, 3])
  register: tidings_python_check
  check_mode: false
  changed_when: false
  failed_when: false

- name: Say what the machine lacks
  ansible.builtin.fail:
    msg: >-
      {{ tidings_python }} is not Python 3.11 or later with pip 22.3 or later; install python3-pip,
      or name another interpreter in tidings_python
  when: tidings_python_check.rc != 0

- name: Find who logs in
  ansible.builtin.command: id -un
  become: false
  register: tidings_login
  check_mode: false
  changed_when: false

- name: See whether a peer is running
  ansible.builtin.command: systemctl is-active tidings
  register: tidings_was_active
  check_mode: false
  changed_when: false
  failed_when: false

- name: Make the lab's secret and token, if there are none
  ansible.builtin.assert:
    that: lookup('ansible.builtin.password', item, length=43, chars=['ascii_letters', 'digits']) != ''
    quiet: true
  loop: "{{ tidings_credentials.values() | list }}"
  when: item is not exists
  changed_when: true

- name: Look for a secret on the machine
  ansible.builtin.stat: {path: /etc/tidings/secret, get_checksum: false}
  register: tidings_old_secret

# Someone who runs this without the lab's credentials folder would otherwise split the network.
- name: Compare it with the lab's
  ansible.builtin.copy: {src: "{{ tidings_credentials.secret }}", dest: /etc/tidings/secret}
  check_mode: true
  diff: false
  register: tidings_secret_comparison
  when: tidings_old_secret.stat.exists and not tidings_allow_split | bool

- name: Refuse to replace the secret by accident
  ansible.builtin.fail:
    msg: >-
      this machine's secret is not the one in {{ tidings_credentials.secret }}; copy the secret and
      the token there from its /etc/tidings, or give -e tidings_allow_split=true to replace them
  when: tidings_secret_comparison is changed
