---
- name: Merge the snapshots of VMs
  hosts: "{{ target | default('localhost' if without_inventory else 'all') }}"
  gather_facts: false
  vars:
    # An inventory that is named but empty or misspelled must not turn the play on the controller's own disks.
    without_inventory: "{{ ansible_inventory_sources | list == ['/etc/ansible/hosts'] and not groups['all'] }}"
    # The variables of cold_merge choose that role, so they never lead to a merge under a running guest.
    cold_variables: "{{ query('ansible.builtin.varnames', '^cold_merge_(?!run$|(domain_)?result$)') }}"
  tasks:
    - name: Merge as the variables of disk_merge say
      ansible.builtin.include_role:
        name: hermetic.disk.disk_merge
      when: not cold_variables or disk_merge_domains is defined or disk_merge_disks is defined

    - name: Merge as the variables of cold_merge say
      ansible.builtin.include_role:
        name: hermetic.disk.cold_merge
      when: cold_variables is truthy
