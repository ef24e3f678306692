---
- name: Say what to set
  ansible.builtin.debug:
    msg:
      - No disk is listed, so nothing was changed. Set cold_merge_disks to a list of image_merge arguments.
      - 'For example: -e ''{"cold_merge_disks": [{"path": "/var/lib/libvirt/images/web1.snap3"}]}'''
      - Or set cold_merge_domains to a list of libvirt domains.
  when: not cold_merge_disks and not cold_merge_domains

- name: Check the domains' options
  ansible.builtin.validate_argument_spec:
    argument_spec: "{{ cold_merge_domain_spec }}"
    provided_arguments:
      domains: "{{ cold_merge_domain_list | select('mapping') | list + [cold_merge_domain_defaults | combine({'name': ''})] }}"
  when: cold_merge_domains is truthy

- name: Merge each disk
  hermetic.disk.disk_merge:
    path: "{{ cold_merge_disk.path }}"
    keep: "{{ cold_merge_disk.keep | default(omit) }}"
    top: "{{ cold_merge_disk.top | default(omit) }}"
    base: "{{ cold_merge_disk.base | default(omit) }}"
    format: "{{ cold_merge_disk.format | default(omit) }}"
    sandbox: "{{ cold_merge_disk.sandbox | default(omit) }}"
    allowed_paths: "{{ cold_merge_disk.allowed_paths | default(omit) }}"
    search_paths: "{{ cold_merge_disk.search_paths | default(omit) }}"
    ignore_dependents: "{{ cold_merge_disk.ignore_dependents | default(omit) }}"
    ignore_snapshots: "{{ cold_merge_disk.ignore_snapshots | default(omit) }}"
    ignore_unreadable: "{{ cold_merge_disk.ignore_unreadable | default(omit) }}"
    prune_bitmaps: "{{ cold_merge_disk.prune_bitmaps | default(omit) }}"
    defer_delete: "{{ cold_merge_disk.defer_delete | default(omit) }}"
    state_dir: "{{ cold_merge_disk.state_dir | default(omit) }}"
    progress_file: "{{ cold_merge_disk.progress_file | default(omit) }}"
    rate_limit: "{{ cold_merge_disk.rate_limit | default(omit) }}"
    lvm_extend: "{{ cold_merge_disk.lvm_extend | default(cold_merge_lvm_extend) }}"
    lvm_reduce: "{{ cold_merge_disk.lvm_reduce | default(cold_merge_lvm_reduce) }}"
    lvm_headroom: "{{ cold_merge_disk.lvm_headroom | default(omit) }}"
  async: "{{ cold_merge_timeout }}"
  poll: "{{ [cold_merge_poll | int, 1] | max }}"
  loop: "{{ cold_merge_disks or [] }}"
  loop_control:
    loop_var: cold_merge_disk
    label: "{{ cold_merge_disk.path }}"
  register: cold_merge_result
  ignore_errors: true  # Failures come last, after the table.

- name: Merge each domain
  hermetic.disk.disk_merge:
    domain: "{{ cold_merge_entry.name }}"
    targets: "{{ cold_merge_entry.targets | default(omit) }}"
    keep: "{{ cold_merge_entry.keep | default(omit) }}"
    base: "{{ cold_merge_entry.base | default(omit) }}"
    uri: "{{ cold_merge_entry.uri | default(cold_merge_uri) | default(omit, true) }}"
    if_running: "{{ cold_merge_entry.if_running | default(cold_merge_if_running) }}"
    if_saved: "{{ cold_merge_entry.if_saved | default(cold_merge_if_saved) }}"
    shutdown_timeout: "{{ cold_merge_entry.shutdown_timeout | default(omit) }}"
    sandbox: "{{ cold_merge_entry.sandbox | default(omit) }}"
    allowed_paths: "{{ cold_merge_entry.allowed_paths | default(omit) }}"
    search_paths: "{{ cold_merge_entry.search_paths | default(omit) }}"
    ignore_dependents: "{{ cold_merge_entry.ignore_dependents | default(omit) }}"
    ignore_snapshots: "{{ cold_merge_entry.ignore_snapshots | default(omit) }}"
    ignore_unreadable: "{{ cold_merge_entry.ignore_unreadable | default(omit) }}"
    prune_bitmaps: "{{ cold_merge_entry.prune_bitmaps | default(omit) }}"
    state_dir: "{{ cold_merge_entry.state_dir | default(omit) }}"
    progress_file: "{{ cold_merge_entry.progress_file | default(omit) }}"
    rate_limit: "{{ cold_merge_entry.rate_limit | default(omit) }}"
    lvm_extend: "{{ cold_merge_entry.lvm_extend | default(cold_merge_lvm_extend) }}"
    lvm_reduce: "{{ cold_merge_entry.lvm_reduce | default(cold_merge_lvm_reduce) }}"
    lvm_headroom: "{{ cold_merge_entry.lvm_headroom | default(omit) }}"
  async: "{{ cold_merge_timeout }}"
  poll: "{{ [cold_merge_poll | int, 1] | max }}"
  vars:
    cold_merge_own: "{{ cold_merge_domain if cold_merge_domain is mapping else {'name': cold_merge_domain | string} }}"
    cold_merge_entry: "{{ cold_merge_domain_defaults | combine(cold_merge_own) }}"
  loop: "{{ cold_merge_domain_list }}"
  loop_control:
    loop_var: cold_merge_domain
    label: "{{ cold_merge_entry.name }}"
  register: cold_merge_domain_result
  ignore_errors: true

- name: Show the table
  ansible.builtin.debug:
    msg: >-
      {{ (cold_merge_result.results + cold_merge_domain_result.results)
         | hermetic.disk.disk_table(check_mode=ansible_check_mode) }}
  when: cold_merge_disks is truthy or cold_merge_domains is truthy

- name: Fail if any disk did
  ansible.builtin.fail:
    msg: "{{ lookup('ansible.builtin.template', 'failures.j2').splitlines() | join('. ') }}"
  when: cold_merge_result is failed or cold_merge_domain_result is failed
