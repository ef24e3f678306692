---
all:
  vars:
    bed: "{{ lookup('ansible.builtin.env', 'MOLECULE_EPHEMERAL_DIRECTORY') }}/bed"
hypervisors:
  hosts:
    one:
    two:
    three:
  vars:
    own: "{{ (lookup('ansible.builtin.file', bed ~ '/hosts.json') | from_json)[inventory_hostname] }}"
    ansible_host: 127.0.0.1
    ansible_port: "{{ own.ansible_port }}"
    ansible_user: "{{ own.ansible_user }}"
    ansible_ssh_private_key_file: "{{ own.ansible_ssh_private_key_file }}"
    ansible_ssh_args: "{{ own.ansible_ssh_args }}"
    ansible_remote_tmp: "{{ own.ansible_remote_tmp }}"
    ansible_pipelining: true
    ansible_python_interpreter: /usr/bin/python3  # With the distribution's cffi and construct.
