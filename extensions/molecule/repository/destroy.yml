---
- name: Destroy
  hosts: hypervisors
  gather_facts: false
  tasks:
    - name: Remove the pool
      ansible.builtin.file:
        path: "{{ pool }}"
        state: absent
