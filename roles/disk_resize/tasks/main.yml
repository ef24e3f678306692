---
- name: Say what to set
  ansible.builtin.debug:
    msg: No disk is listed, so nothing was changed. Set disk_resize_disks to a list of disk_resize arguments.
  when: not disk_resize_disks

- name: Resize each disk
  hermetic.disk.disk_resize:
    path: "{{ disk_resize_disk.path | default(omit) }}"
    domain: "{{ disk_resize_disk.domain | default(omit) }}"
    target: "{{ disk_resize_disk.target | default(omit) }}"
    size: "{{ disk_resize_disk.size | default(omit) }}"
    min_size: "{{ disk_resize_disk.min_size | default(omit) }}"
    shrink: "{{ disk_resize_disk.shrink | default(omit) }}"
    discard_data: "{{ disk_resize_disk.discard_data | default(omit) }}"
    preallocation: "{{ disk_resize_disk.preallocation | default(omit) }}"
    format: "{{ disk_resize_disk.format | default(omit) }}"
    sandbox: "{{ disk_resize_disk.sandbox | default(omit) }}"
    allowed_paths: "{{ disk_resize_disk.allowed_paths | default(omit) }}"
    search_paths: "{{ disk_resize_disk.search_paths | default(omit) }}"
    ignore_dependents: "{{ disk_resize_disk.ignore_dependents | default(omit) }}"
    ignore_unreadable: "{{ disk_resize_disk.ignore_unreadable | default(omit) }}"
    state_dir: "{{ disk_resize_disk.state_dir | default(omit) }}"
    progress_file: "{{ disk_resize_disk.progress_file | default(omit) }}"
    rate_limit: "{{ disk_resize_disk.rate_limit | default(omit) }}"
    max_cores: "{{ disk_resize_disk.max_cores | default(omit) }}"
    lvm_extend: "{{ disk_resize_disk.lvm_extend | default(omit) }}"
    uri: "{{ disk_resize_disk.uri | default(disk_resize_uri) | default(omit, true) }}"
    if_running: "{{ disk_resize_disk.if_running | default(disk_resize_if_running) }}"
    if_saved: "{{ disk_resize_disk.if_saved | default(disk_resize_if_saved) }}"
    shutdown_timeout: "{{ disk_resize_disk.shutdown_timeout | default(omit) }}"
  loop: "{{ disk_resize_disks or [] }}"
  loop_control:
    loop_var: disk_resize_disk
    label: "{{ disk_resize_disk.path | default(disk_resize_disk.domain) | default('') }}"
  register: disk_resize_result
  ignore_errors: true  # Failures come last, after the table.

- name: Show the table
  hermetic.disk.show_lines:
    lines: "{{ disk_resize_result.results | hermetic.disk.disk_table('resize', check_mode=ansible_check_mode) }}"
  when: disk_resize_result is not skipped

- name: Fail if any disk did
  ansible.builtin.fail:
    msg: "{{ disk_resize_result.results | select('failed') | list | length }} of {{ disk_resize_disks | length }} disks failed."
  when: disk_resize_result is failed
