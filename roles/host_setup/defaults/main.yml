---
host_setup_enable_epel: false
