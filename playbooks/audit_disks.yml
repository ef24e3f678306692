---
- name: Report the state of every disk
  hosts: "{{ target | default('localhost' if without_inventory else 'all') }}"
  gather_facts: false
  vars:
    # An inventory that is named but empty or misspelled must not pass off the controller's own disks as the fleet's.
    without_inventory: "{{ ansible_inventory_sources | list == ['/etc/ansible/hosts'] and not groups['all'] }}"
  roles:
    - hermetic.disk.audit
