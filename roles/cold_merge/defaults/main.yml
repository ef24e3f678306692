---
cold_merge_disks: []
cold_merge_domains: []
cold_merge_domain_defaults: {}
cold_merge_uri: null
cold_merge_if_running: skip
cold_merge_if_saved: skip
cold_merge_verify: false
cold_merge_lvm_extend: true
cold_merge_lvm_reduce: false
cold_merge_timeout: 604800
cold_merge_poll: 10
