---
disk_resize_disks: []
disk_resize_uri: null
disk_resize_if_running: skip
disk_resize_if_saved: skip
