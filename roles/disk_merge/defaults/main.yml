---
disk_merge_disks: []
disk_merge_domains: []
disk_merge_domain_defaults: {}
disk_merge_uri: null
disk_merge_if_running: live
disk_merge_if_saved: skip
disk_merge_max_pause: 1
disk_merge_deadline: null
disk_merge_max_hosts: 0
disk_merge_verify: false
disk_merge_lvm_extend: true
disk_merge_lvm_reduce: false
disk_merge_timeout: 604800
disk_merge_poll: 10
