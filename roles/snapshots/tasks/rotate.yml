---
- name: Check the entries' options
  ansible.builtin.validate_argument_spec:
    argument_spec: "{{ snapshots_entry_spec }}"
    provided_arguments:
      domains: "{{ snapshots_with_options + [snapshots_domain_defaults | combine({'name': ''})] }}"

- name: List the host's domains
  ansible.builtin.command:
    argv: "{{ ['virsh'] + (['--connect=' ~ snapshots_connection] if snapshots_connection else []) + ['list', '--all', '--persistent', '--name'] }}"
  vars:
    snapshots_connection: "{{ snapshots_domain_defaults.uri | default(snapshots_uri) }}"
  register: snapshots_of_host
  changed_when: false
  check_mode: false
  when: "'all' in snapshots_listed"

- name: Read the clock once
  ansible.builtin.set_fact:
    snapshots_time: "{{ now(utc=true, fmt='%Y%m%d-%H%M%S') }}"

# All domains get their snapshot before any long merge begins.
- name: Take a snapshot of each domain
  hermetic.disk.domain_snapshot:
    domain: "{{ snapshots_entry.name }}"
    name: "{{ snapshots_entry.prefix | default('') }}{{ snapshots_time }}"
    match: "{{ snapshots_match }}"
    min_interval: "{{ snapshots_entry.min_interval | default(0) }}"
    if_saved: "{{ snapshots_entry.if_saved | default('skip') }}"
    quiesce: "{{ snapshots_entry.quiesce | default(omit) }}"
    targets: "{{ snapshots_entry.targets | default(omit) }}"
    description: "{{ snapshots_entry.description | default(omit) }}"
    uri: "{{ snapshots_entry.uri | default(omit) }}"
    if_running: "{{ snapshots_entry.if_running | default(omit) }}"
    shutdown_timeout: "{{ snapshots_entry.shutdown_timeout | default(omit) }}"
    max_pause: "{{ snapshots_entry.max_pause | default(omit) }}"
    deadline: "{{ snapshots_entry.deadline | default(omit) }}"
    rate_limit: "{{ snapshots_entry.rate_limit | default(omit) }}"
    max_cores: "{{ snapshots_entry.max_cores | default(omit) }}"
    lvm_extend: "{{ snapshots_entry.lvm_extend | default(omit) }}"
    lvm_reduce: "{{ snapshots_entry.lvm_reduce | default(omit) }}"
    lvm_headroom: "{{ snapshots_entry.lvm_headroom | default(omit) }}"
    sandbox: "{{ snapshots_entry.sandbox | default(omit) }}"
    allowed_paths: "{{ snapshots_entry.allowed_paths | default(omit) }}"
    search_paths: "{{ snapshots_entry.search_paths | default(omit) }}"
    ignore_snapshots: "{{ snapshots_entry.ignore_snapshots | default(omit) }}"
    ignore_unreadable: "{{ snapshots_entry.ignore_unreadable | default(omit) }}"
    verify: "{{ snapshots_entry.verify | default(omit) }}"
    state_dir: "{{ snapshots_entry.state_dir | default(omit) }}"
  loop: "{{ snapshots_named + snapshots_with_options + snapshots_others }}"
  loop_control:
    loop_var: snapshots_domain
    label: "{{ snapshots_entry.name }}"
  register: snapshots_taken
  ignore_errors: true  # Failures come last, after the table.

- name: Delete the snapshots that are not to be kept
  hermetic.disk.domain_snapshot:
    domain: "{{ snapshots_entry.name }}"
    state: absent
    match: "{{ snapshots_match }}"
    keep_last: "{{ [snapshots_entry.keep_last | int - snapshots_unborn | int, 0] | max if 'keep_last' in snapshots_entry else omit }}"
    if_saved: "{{ snapshots_entry.if_saved | default('skip') }}"
    keep_within: "{{ snapshots_entry.keep_within | default(omit) }}"
    uri: "{{ snapshots_entry.uri | default(omit) }}"
    if_running: "{{ snapshots_entry.if_running | default(omit) }}"
    shutdown_timeout: "{{ snapshots_entry.shutdown_timeout | default(omit) }}"
    max_pause: "{{ snapshots_entry.max_pause | default(omit) }}"
    deadline: "{{ snapshots_entry.deadline | default(omit) }}"
    rate_limit: "{{ snapshots_entry.rate_limit | default(omit) }}"
    max_cores: "{{ snapshots_entry.max_cores | default(omit) }}"
    lvm_extend: "{{ snapshots_entry.lvm_extend | default(omit) }}"
    lvm_reduce: "{{ snapshots_entry.lvm_reduce | default(omit) }}"
    lvm_headroom: "{{ snapshots_entry.lvm_headroom | default(omit) }}"
    sandbox: "{{ snapshots_entry.sandbox | default(omit) }}"
    allowed_paths: "{{ snapshots_entry.allowed_paths | default(omit) }}"
    search_paths: "{{ snapshots_entry.search_paths | default(omit) }}"
    ignore_snapshots: "{{ snapshots_entry.ignore_snapshots | default(omit) }}"
    ignore_unreadable: "{{ snapshots_entry.ignore_unreadable | default(omit) }}"
    verify: "{{ snapshots_entry.verify | default(omit) }}"
    state_dir: "{{ snapshots_entry.state_dir | default(omit) }}"
  async: "{{ snapshots_timeout }}"
  poll: "{{ [snapshots_poll | int, 1] | max }}"
  throttle: "{{ snapshots_max_hosts }}"
  vars:
    snapshots_take: "{{ snapshots_taken.results[snapshots_index] }}"
    # In a forecast, the snapshot that would have been taken has one of the places.
    snapshots_unborn: "{{ 1 if ansible_check_mode and snapshots_take.taken | default(none) else 0 }}"
  loop: "{{ snapshots_named + snapshots_with_options + snapshots_others }}"
  loop_control:
    loop_var: snapshots_domain
    index_var: snapshots_index
    label: "{{ snapshots_entry.name }}"
  when: snapshots_take is not failed and snapshots_take is not skipped
  register: snapshots_pruned
  ignore_errors: true

- name: Show the table
  hermetic.disk.show_lines:
    lines: >-
      {{ (snapshots_taken.results + snapshots_pruned.results)
         | hermetic.disk.disk_table('snapshots', check_mode=ansible_check_mode) }}

- name: Fail if any domain did
  ansible.builtin.fail:
    msg: "{{ (snapshots_taken.results + snapshots_pruned.results) | select('failed') | map(attribute='msg') | join(' ') }}"
  when: snapshots_taken is failed or snapshots_pruned is failed
