---
- name: Prepare
  hosts: localhost
  gather_facts: false
  tasks:
    - name: Remove what an earlier run has left
      ansible.builtin.file:
        path: "{{ bed }}"
        state: absent

    - name: Make the folder through which the test bed is reached
      ansible.builtin.file:
        path: "{{ bed }}"
        state: directory
        mode: "0755"

    - name: Start three hosts that share a pool, each with an sshd and a libvirt
      ansible.builtin.command:
        argv: ["{{ ansible_playbook_python }}", -m, fleet.audit_bed, "{{ bed }}"]
        chdir: "{{ lookup('ansible.builtin.env', 'MOLECULE_PROJECT_DIRECTORY') }}/tests"
      async: 700
      poll: 0
      changed_when: true

    - name: Wait for it
      ansible.builtin.wait_for:
        path: "{{ bed }}/hosts.json"
        search_regex: "\\n"
