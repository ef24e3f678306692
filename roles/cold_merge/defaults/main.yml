---
cold_merge_disks: []
