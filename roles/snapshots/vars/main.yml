---
# The argument spec lets a single name pass for a list, as `-e snapshots_domains=all` gives it.
snapshots_listed: "{{ [snapshots_domains or []] | flatten(levels=1, skip_nulls=false) }}"
snapshots_with_options: "{{ snapshots_listed | select('mapping') | list }}"
snapshots_named: "{{ snapshots_listed | reject('mapping') | reject('eq', 'all') | map('string') | list }}"
snapshots_others: >-
  {{ snapshots_of_host.stdout_lines | default([]) | select | sort
     | reject('in', snapshots_named + snapshots_with_options | map(attribute='name') | map('string') | list)
     | reject('in', [snapshots_exclude] | flatten | map('string') | list) | list }}

snapshots_policy:
  uri: "{{ snapshots_uri }}"
  prefix: "{{ snapshots_prefix }}"
  min_interval: "{{ snapshots_min_interval }}"
  keep_last: "{{ snapshots_keep_last }}"
  keep_within: "{{ snapshots_keep_within }}"
  quiesce: "{{ snapshots_quiesce }}"
  verify: "{{ true if snapshots_verify | bool else none }}"

# For one item of the loops. An option that is null or empty is left out.
snapshots_entry: >-
  {{ snapshots_policy | combine(snapshots_domain_defaults)
     | combine(snapshots_domain if snapshots_domain is mapping else {'name': snapshots_domain})
     | dict2items | rejectattr('value', 'in', [none, '']) | items2dict }}
snapshots_match: "{{ snapshots_entry.prefix | default('') | regex_replace('([*?[])', '[\\1]') }}{{ '[0-9]' * 8 }}-{{ '[0-9]' * 6 }}"

# The options of an entry. A role's own argument spec cannot describe a list of both names and dictionaries.
snapshots_entry_spec:
  domains:
    type: list
    elements: dict
    options:
      name: {type: str, required: true}
      prefix: {type: str}
      min_interval: {type: raw}
      keep_last: {type: int}
      keep_within: {type: raw}
      quiesce: {type: str, choices: [try, require, "off"]}
      targets: {type: list, elements: str}
      description: {type: str}
      uri: {type: str}
      if_running: {type: str, choices: [skip, restart, live]}
      if_saved: {type: str, choices: [refuse, skip, restart]}
      shutdown_timeout: {type: int}
      max_pause: {type: raw}
      deadline: {type: raw}
      rate_limit: {type: raw}
      max_cores: {type: int}
      lvm_extend: {type: bool}
      lvm_reduce: {type: bool}
      lvm_headroom: {type: raw}
      sandbox: {type: str, choices: [auto, kvm, seccomp]}
      allowed_paths: {type: list, elements: str}
      search_paths: {type: list, elements: str}
      ignore_snapshots: {type: bool}
      ignore_unreadable: {type: bool}
      verify: {type: bool}
      state_dir: {type: str}
