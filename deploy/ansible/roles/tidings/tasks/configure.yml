- name: Make the service's group
  ansible.builtin.group: {name: tidings, system: true}

- name: Make the service's user
  ansible.builtin.user:
    name: tidings
    group: tidings
    system: true
    home: /var/lib/tidings
    create_home: false
    shell: /usr/sbin/nologin

# Not the `user` module, which would make an account for a misspelt name.
- name: Let the operators read the token
  ansible.builtin.shell: |
    id -nG {{ item | quote }} | tr ' ' '\n' | grep -qx tidings ||
      gpasswd --add {{ item | quote }} tidings
  loop: "{{ tidings_operators }}"
  register: tidings_operator
  changed_when: tidings_operator.stdout != ''

- name: Make the settings folder
  ansible.builtin.file: {path: /etc/tidings, state: directory, mode: "0755"}

- name: Write the settings, if the new release accepts them
  ansible.builtin.template:
    src: peer.toml.j2
    dest: /etc/tidings/peer.toml
    mode: "0644"
    validate: "{{ tidings_release }}/bin/python -c {{ lookup('file', 'check_settings.py') | quote }} %s"

- name: Write the client commands' settings
  ansible.builtin.template: {src: client.toml.j2, dest: /etc/tidings/client.toml, mode: "0644"}

- name: Install the secret, the token, the unit and the command
  ansible.builtin.copy:
    src: "{{ item.src }}"
    dest: "{{ item.dest }}"
    owner: root
    group: "{{ item.group | default('root') }}"
    mode: "{{ item.mode }}"
  loop:
    - {src: "{{ tidings_credentials.secret }}", dest: /etc/tidings/secret, mode: "0600"}
    - {src: "{{ tidings_credentials.token }}", dest: /etc/tidings/token, mode: "0640", group: tidings}
    - {src: tidings.service, dest: /etc/systemd/system/tidings.service, mode: "0644"}
    - {src: tidings, dest: /usr/local/bin/tidings, mode: "0755"}
  loop_control: {label: "{{ item.dest }}"}
  diff: false # --diff would print the secret.

- name: Make the release the current one
  ansible.builtin.file:
    src: "{{ tidings_release }}"
    dest: /opt/tidings/current
    state: link
    follow: false
    force: "{{ ansible_check_mode }}"
