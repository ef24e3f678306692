---
# What the tasks of the role disk_merge go by. They read no public variable of either role.
cold_merge_run:
  role: cold_merge
  disks: "{{ cold_merge_disks or [] }}"
  domains: "{{ [cold_merge_domains or []] | flatten(levels=1, skip_nulls=false) }}"
  domain_defaults: "{{ cold_merge_domain_defaults }}"
  uri: "{{ cold_merge_uri }}"
  if_running: "{{ cold_merge_if_running }}"
  if_saved: "{{ cold_merge_if_saved }}"
  verify: "{{ cold_merge_verify }}"
  lvm_extend: "{{ cold_merge_lvm_extend }}"
  lvm_reduce: "{{ cold_merge_lvm_reduce }}"
  timeout: "{{ cold_merge_timeout }}"
  poll: "{{ cold_merge_poll }}"
  max_hosts: 0
