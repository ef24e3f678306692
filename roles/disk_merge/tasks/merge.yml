---
# The role cold_merge runs these tasks too. So they take all their settings from disk_merge_run.
- name: Say what to set
  ansible.builtin.debug:
    msg:
      - No domain or disk is listed, so nothing was changed.
      - 'Set disk_merge_domains to a list of libvirt domains, running or not. For all of them: -e disk_merge_domains=all'
      - Set cold_merge_disks or cold_merge_domains to merge only the disks of stopped VMs.
  when: not disk_merge_run.disks and not disk_merge_run.domains

- name: Check the entries' options
  ansible.builtin.validate_argument_spec:
    argument_spec: "{{ disk_merge_entry_spec }}"
    provided_arguments:
      disks: "{{ disk_merge_run.disks }}"
      domains: >-
        {{ disk_merge_run.domains | select('mapping') | list + [disk_merge_run.domain_defaults | combine({'name': ''})] }}
  when: disk_merge_run.disks is truthy or disk_merge_run.domains is truthy

- name: Merge each disk  # noqa: jinja[invalid]  It takes the entry for a text, which has a method called format.
  hermetic.disk.disk_merge:
    path: "{{ disk_merge_entry.path }}"
    keep: "{{ disk_merge_entry.keep | default(omit) }}"
    top: "{{ disk_merge_entry.top | default(omit) }}"
    base: "{{ disk_merge_entry.base | default(omit) }}"
    format: "{{ disk_merge_entry.format | default(omit) }}"
    sandbox: "{{ disk_merge_entry.sandbox | default(omit) }}"
    allowed_paths: "{{ disk_merge_entry.allowed_paths | default(omit) }}"
    search_paths: "{{ disk_merge_entry.search_paths | default(omit) }}"
    ignore_dependents: "{{ disk_merge_entry.ignore_dependents | default(omit) }}"
    ignore_snapshots: "{{ disk_merge_entry.ignore_snapshots | default(omit) }}"
    ignore_unreadable: "{{ disk_merge_entry.ignore_unreadable | default(omit) }}"
    prune_bitmaps: "{{ disk_merge_entry.prune_bitmaps | default(omit) }}"
    defer_delete: "{{ disk_merge_entry.defer_delete | default(omit) }}"
    verify: "{{ disk_merge_entry.verify | default(true if disk_merge_run.verify | bool else omit) }}"
    state_dir: "{{ disk_merge_entry.state_dir | default(omit) }}"
    progress_file: "{{ disk_merge_entry.progress_file | default(omit) }}"
    rate_limit: "{{ disk_merge_entry.rate_limit | default(omit) }}"
    max_cores: "{{ disk_merge_entry.max_cores | default(omit) }}"
    lvm_extend: "{{ disk_merge_entry.lvm_extend | default(disk_merge_run.lvm_extend) }}"
    lvm_reduce: "{{ disk_merge_entry.lvm_reduce | default(disk_merge_run.lvm_reduce) }}"
    lvm_headroom: "{{ disk_merge_entry.lvm_headroom | default(omit) }}"
  async: "{{ disk_merge_run.timeout }}"
  poll: "{{ [disk_merge_run.poll | int, 1] | max }}"
  throttle: "{{ disk_merge_run.max_hosts }}"
  vars:
    disk_merge_entry: "{{ lookup('ansible.builtin.vars', disk_merge_run.role ~ '_disk') }}"
  loop: "{{ disk_merge_run.disks }}"
  loop_control:
    loop_var: "{{ disk_merge_run.role }}_disk"
    label: "{{ disk_merge_entry.path }}"
  register: disk_merge_result
  ignore_errors: true  # Failures come last, after the table.

- name: Merge each domain
  hermetic.disk.disk_merge:
    domain: "{{ omit if disk_merge_is_all else disk_merge_entry.name }}"
    all_domains: "{{ true if disk_merge_is_all else omit }}"
    exclude: "{{ disk_merge_named if disk_merge_is_all else omit }}"
    targets: "{{ disk_merge_entry.targets | default(omit) }}"
    keep: "{{ disk_merge_entry.keep | default(omit) }}"
    base: "{{ disk_merge_entry.base | default(omit) }}"
    uri: "{{ disk_merge_entry.uri | default(disk_merge_run.uri) | default(omit, true) }}"
    if_running: "{{ disk_merge_entry.if_running | default(disk_merge_run.if_running) }}"
    if_saved: "{{ disk_merge_entry.if_saved | default(disk_merge_run.if_saved) }}"
    max_pause: "{{ disk_merge_entry.max_pause | default(disk_merge_run.max_pause) | default(omit) }}"
    deadline: "{{ disk_merge_entry.deadline | default(disk_merge_run.deadline | default(omit, true)) }}"
    shutdown_timeout: "{{ disk_merge_entry.shutdown_timeout | default(omit) }}"
    sandbox: "{{ disk_merge_entry.sandbox | default(omit) }}"
    allowed_paths: "{{ disk_merge_entry.allowed_paths | default(omit) }}"
    search_paths: "{{ disk_merge_entry.search_paths | default(omit) }}"
    ignore_dependents: "{{ disk_merge_entry.ignore_dependents | default(omit) }}"
    ignore_snapshots: "{{ disk_merge_entry.ignore_snapshots | default(omit) }}"
    ignore_unreadable: "{{ disk_merge_entry.ignore_unreadable | default(omit) }}"
    prune_bitmaps: "{{ disk_merge_entry.prune_bitmaps | default(omit) }}"
    verify: "{{ disk_merge_entry.verify | default(true if disk_merge_run.verify | bool else omit) }}"
    state_dir: "{{ disk_merge_entry.state_dir | default(omit) }}"
    progress_file: "{{ disk_merge_entry.progress_file | default(omit) }}"
    rate_limit: "{{ disk_merge_entry.rate_limit | default(omit) }}"
    max_cores: "{{ disk_merge_entry.max_cores | default(omit) }}"
    lvm_extend: "{{ disk_merge_entry.lvm_extend | default(disk_merge_run.lvm_extend) }}"
    lvm_reduce: "{{ disk_merge_entry.lvm_reduce | default(disk_merge_run.lvm_reduce) }}"
    lvm_headroom: "{{ disk_merge_entry.lvm_headroom | default(omit) }}"
  async: "{{ disk_merge_run.timeout }}"
  poll: "{{ [disk_merge_run.poll | int, 1] | max }}"
  throttle: "{{ disk_merge_run.max_hosts }}"
  vars:
    disk_merge_item: "{{ lookup('ansible.builtin.vars', disk_merge_run.role ~ '_domain') }}"
    disk_merge_own: "{{ disk_merge_item if disk_merge_item is mapping else {'name': disk_merge_item | string} }}"
    disk_merge_entry: "{{ disk_merge_run.domain_defaults | combine(disk_merge_own) }}"
    disk_merge_is_all: "{{ disk_merge_run.role == 'disk_merge' and disk_merge_item == 'all' }}"
  loop: "{{ disk_merge_run.domains }}"
  loop_control:
    loop_var: "{{ disk_merge_run.role }}_domain"
    label: "{{ disk_merge_entry.name }}"
  register: disk_merge_domain_result
  ignore_errors: true
