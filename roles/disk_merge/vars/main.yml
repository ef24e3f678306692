---
disk_merge_own_run:
  role: disk_merge
  disks: "{{ disk_merge_disks or [] }}"
  # The argument spec lets a single name pass for a list, as `-e disk_merge_domains=all` gives it.
  domains: "{{ [disk_merge_domains or []] | flatten(levels=1, skip_nulls=false) }}"
  domain_defaults: "{{ disk_merge_domain_defaults }}"
  uri: "{{ disk_merge_uri }}"
  if_running: "{{ disk_merge_if_running }}"
  if_saved: "{{ disk_merge_if_saved }}"
  max_pause: "{{ disk_merge_max_pause }}"
  deadline: "{{ disk_merge_deadline }}"
  max_hosts: "{{ disk_merge_max_hosts }}"
  verify: "{{ disk_merge_verify }}"
  lvm_extend: "{{ disk_merge_lvm_extend }}"
  lvm_reduce: "{{ disk_merge_lvm_reduce }}"
  timeout: "{{ disk_merge_timeout }}"
  poll: "{{ disk_merge_poll }}"

# The domains that have an entry of their own.
disk_merge_named: >-
  {{ (disk_merge_run.domains | reject('mapping') | reject('eq', 'all') | list
      + disk_merge_run.domains | select('mapping') | map(attribute='name') | list) | map('string') | list }}

# The options of an entry. A role's own argument spec cannot describe a list of both names and dictionaries.
disk_merge_entry_spec:
  disks:
    type: list
    elements: dict
    options:
      path: {type: str, required: true}
      keep: {type: int}
      top: {type: str}
      base: {type: str}
      format: {type: str}
      sandbox: {type: str, choices: [auto, kvm, seccomp]}
      allowed_paths: {type: list, elements: str}
      search_paths: {type: list, elements: str}
      ignore_dependents: {type: bool}
      ignore_snapshots: {type: bool}
      ignore_unreadable: {type: bool}
      prune_bitmaps: {type: bool}
      defer_delete: {type: bool}
      verify: {type: bool}
      state_dir: {type: str}
      progress_file: {type: str}
      rate_limit: {type: raw}
      max_cores: {type: int}
      lvm_extend: {type: bool}
      lvm_reduce: {type: bool}
      lvm_headroom: {type: raw}
  domains:
    type: list
    elements: dict
    options:
      name: {type: str, required: true}
      targets: {type: list, elements: str}
      keep: {type: int}
      base: {type: str}
      uri: {type: str}
      if_running: {type: str, choices: [skip, restart, live]}
      if_saved: {type: str, choices: [skip, restart]}
      shutdown_timeout: {type: int}
      sandbox: {type: str, choices: [auto, kvm, seccomp]}
      allowed_paths: {type: list, elements: str}
      search_paths: {type: list, elements: str}
      ignore_dependents: {type: bool}
      ignore_snapshots: {type: bool}
      ignore_unreadable: {type: bool}
      prune_bitmaps: {type: bool}
      verify: {type: bool}
      state_dir: {type: str}
      progress_file: {type: str}
      rate_limit: {type: raw}
      max_cores: {type: int}
      lvm_extend: {type: bool}
      lvm_reduce: {type: bool}
      lvm_headroom: {type: raw}
      max_pause: {type: raw}
      deadline: {type: raw}
