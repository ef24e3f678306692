---
- name: Take a snapshot of each VM, and delete the old ones
  hosts: "{{ target | default('localhost' if without_inventory else 'all') }}"
  gather_facts: false
  vars:
    # An inventory that is named but empty or misspelled must not turn the play on the controller's own domains.
    without_inventory: "{{ ansible_inventory_sources | list == ['/etc/ansible/hosts'] and not groups['all'] }}"
  roles:
    - hermetic.disk.snapshots
