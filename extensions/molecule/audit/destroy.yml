---
- name: Destroy
  hosts: localhost
  gather_facts: false
  tasks:
    - name: Tell a test bed that still runs to end
      ansible.builtin.file:
        path: "{{ bed }}/stop"
        state: directory
        mode: "0755"
      when: (bed ~ '/stop') is not exists
