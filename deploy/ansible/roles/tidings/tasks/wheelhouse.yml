# One archive, because `copy` spends several SSH round trips on each of some thirty files.
- name: Send the wheelhouse
  block:
    - name: Make a file for the archive
      ansible.builtin.tempfile: {suffix: .tar}
      delegate_to: localhost
      become: false
      register: tidings_archive

    - name: Pack the libraries
      ansible.builtin.command:
        argv: [tar, -chf, "{{ tidings_archive.path }}", -C, "{{ tidings_wheelhouse_path }}", .]
      delegate_to: localhost
      become: false
      changed_when: true

    - name: Unpack them on the machine
      ansible.builtin.unarchive:
        src: "{{ tidings_archive.path }}"
        dest: "{{ tidings_release }}/wheels"
        extra_opts: [--no-same-owner]
      diff: false

  always:
    - name: Remove the archive
      ansible.builtin.file: {path: "{{ tidings_archive.path }}", state: absent}
      delegate_to: localhost
      become: false
      when: tidings_archive.path is defined
