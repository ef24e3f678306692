---
hypervisors:
  hosts:
    hypervisor:
      ansible_connection: local
      ansible_pipelining: true
      ansible_python_interpreter: /usr/bin/python3  # With the distribution's cffi and construct.
  vars:
    bed: "{{ lookup('ansible.builtin.env', 'MOLECULE_EPHEMERAL_DIRECTORY') }}/bed"
