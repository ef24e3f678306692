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

    - name: List the pool
      ansible.builtin.find:
        paths: "{{ pool }}"
      register: found

    - name: Check that the merged layers are gone
      ansible.builtin.assert:
        that: >-
          found.files | map(attribute='path') | map('basename') | sort
          == ['db.base', 'db.expected', 'web.base', 'web.expected', 'web.snap3']
