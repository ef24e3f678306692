---
- name: Converge
  hosts: hypervisors
  gather_facts: false
  roles:
    - role: hermetic.disk.disk_merge
      disk_merge_uri: "{{ lookup('ansible.builtin.file', bed ~ '/uri') }}"
      disk_merge_domains: all
      disk_merge_domain_defaults: {keep: 0}
      disk_merge_poll: 1
