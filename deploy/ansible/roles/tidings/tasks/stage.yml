- name: Look for the release
  ansible.builtin.stat: {path: "{{ tidings_release }}/complete"}
  register: tidings_staged

- name: Install the release
  when: not tidings_staged.stat.exists and not ansible_check_mode
  block:
    - name: Make its folder
      ansible.builtin.file: {path: "{{ tidings_release }}/wheels", state: directory, mode: "0755"}

    - name: Copy the wheel
      ansible.builtin.copy:
        src: "{{ tidings_wheel_path }}"
        dest: "{{ tidings_release }}/"
        mode: "0644"

    - name: Copy the wheels of its libraries
      ansible.builtin.import_tasks: wheelhouse.yml
      when: tidings_wheelhouse | length > 0

    # The mark comes last, so a run that was cut short is done again. Root's own umask may be one
    # that would hide the files from the service.
    - name: Install them in a virtual environment
      ansible.builtin.shell: |
        set -e
        umask 022
        chmod 755 /opt/tidings /opt/tidings/releases
        cd {{ tidings_release | quote }}
        {{ tidings_python | quote }} -m venv --without-pip .
        {{ tidings_python | quote }} -m pip --python bin/python install --quiet --no-cache-dir \
          {{ '--no-index --find-links wheels' if tidings_wheelhouse else '' }} ./*.whl
        bin/tidings --version
        rm -r wheels
        touch complete
      changed_when: true
