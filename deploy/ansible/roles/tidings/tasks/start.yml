- name: Start the peer
  when: not ansible_check_mode
  block:
    # A handler's restart is forgotten if a run fails before it. So this compares what the peer
    # was started with to what is on the disk now.
    - name: Restart the peer if its release, unit, settings or credentials are new
      ansible.builtin.shell: |
        set -e
        umask 077
        now=$(readlink /opt/tidings/current
              cd /etc/tidings && sha256sum peer.toml secret token ../systemd/system/tidings.service)
        if [ "$now" != "$(cat /opt/tidings/started-with 2>/dev/null)" ]; then
          rm -f /opt/tidings/started-with
          systemctl daemon-reload
          systemctl restart tidings
          echo "$now" > /opt/tidings/started-with
          echo restarted
        fi
      register: tidings_restart
      changed_when: tidings_restart.stdout == 'restarted'

    - name: Run it, now and at boot
      ansible.builtin.systemd_service: {name: tidings, state: started, enabled: true}

    - name: Wait until it is ready
      ansible.builtin.command:
        argv:
          - "{{ tidings_release }}/bin/python"
          - -c
          - "{{ lookup('file', 'wait_ready.py') }}"
          - "{{ tidings_url }}"
          - /etc/tidings/token
          - "{{ tidings_ready_timeout_s }}"
          - "{{ '1' if tidings_needs_neighbour | bool else '0' }}"
      changed_when: false

  rescue:
    - name: Read its log
      ansible.builtin.command: journalctl --unit tidings --lines 20 --output cat --no-pager
      register: tidings_log
      changed_when: false

    - name: Stop here
      ansible.builtin.fail:
        msg: "{{ [advice] + tidings_log.stdout_lines }}"
      vars:
        advice: >-
          the peer on {{ inventory_hostname }} is not ready, so later machines were left as they
          were; mend what its log shows, or run again with the wheel that worked

- name: Find earlier releases
  ansible.builtin.find:
    paths: /opt/tidings/releases
    file_type: directory
    excludes: ["{{ tidings_release | basename }}"]
  register: tidings_earlier

- name: Remove them
  ansible.builtin.file: {path: "{{ item }}", state: absent}
  loop: "{{ tidings_earlier.files | map(attribute='path') | list }}"
