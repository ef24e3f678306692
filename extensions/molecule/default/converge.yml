---
- name: Converge
  hosts: hypervisors
  gather_facts: false
  roles:
    - role: hermetic.disk.host_setup
    - role: hermetic.disk.cold_merge
      cold_merge_disks:
        - path: "{{ pool }}/web.snap3"
        - path: "{{ pool }}/db.snap3"
          base: db.base
          keep: 0
    - role: hermetic.disk.disk_resize
      disk_resize_disks:
        - path: "{{ pool }}/web.snap3"
          size: 20M
