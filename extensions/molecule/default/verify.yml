---
- name: Verify
  hosts: hypervisors
  gather_facts: false
  tasks:
    - name: Ask qemu-img whether the content is the same and the metadata sound
      ansible.builtin.command:
        cmd: qemu-img {{ item }}
        chdir: "{{ pool }}"
      changed_when: false
      loop:
        - compare -f raw -F qcow2 web.expected web.snap3
        - compare -f raw -F raw db.expected db.base
        - check web.snap3
        - check web.base

    - name: Ask qemu-img for the new size
      ansible.builtin.command:
        cmd: qemu-img info --output=json web.snap3
        chdir: "{{ pool }}"
      register: described
      changed_when: false
      failed_when: (described.stdout | from_json)['virtual-size'] != 20 * 1024 * 1024

    - name: List the pool
      ansible.builtin.find:
        paths: "{{ pool }}"
      register: found

    - name: Check that the merged layers are gone
      ansible.builtin.assert:
        that: >-
          found.files | map(attribute='path') | map('basename') | sort
          == ['db.base', 'db.expected', 'web.base', 'web.expected', 'web.snap3']
