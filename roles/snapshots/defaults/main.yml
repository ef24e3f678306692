---
snapshots_domains: []
snapshots_exclude: []
snapshots_domain_defaults: {}
snapshots_uri: null
snapshots_prefix: auto-
snapshots_min_interval: 1h
snapshots_keep_last: 7
snapshots_keep_within: null
snapshots_quiesce: try
snapshots_verify: false
snapshots_max_hosts: 0
snapshots_timeout: 604800
snapshots_poll: 10
