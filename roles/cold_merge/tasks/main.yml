---
- name: Say what to set
  ansible.builtin.debug:
    msg:
      - No disk is listed, so nothing was changed. Set cold_merge_disks to a list of image_merge arguments.
      - 'For example: -e ''{"cold_merge_disks": [{"path": "/var/lib/libvirt/images/web1.snap3"}]}'''
  when: not cold_merge_disks

- name: Merge each disk
  hermetic.disk.image_merge:
    path: "{{ cold_merge_disk.path }}"
    keep: "{{ cold_merge_disk.keep | default(omit) }}"
    top: "{{ cold_merge_disk.top | default(omit) }}"
    base: "{{ cold_merge_disk.base | default(omit) }}"
    format: "{{ cold_merge_disk.format | default(omit) }}"
    sandbox: "{{ cold_merge_disk.sandbox | default(omit) }}"
    allowed_paths: "{{ cold_merge_disk.allowed_paths | default(omit) }}"
    ignore_dependents: "{{ cold_merge_disk.ignore_dependents | default(omit) }}"
    ignore_snapshots: "{{ cold_merge_disk.ignore_snapshots | default(omit) }}"
    prune_bitmaps: "{{ cold_merge_disk.prune_bitmaps | default(omit) }}"
    defer_delete: "{{ cold_merge_disk.defer_delete | default(omit) }}"
    state_dir: "{{ cold_merge_disk.state_dir | default(omit) }}"
    progress_file: "{{ cold_merge_disk.progress_file | default(omit) }}"
    rate_limit: "{{ cold_merge_disk.rate_limit | default(omit) }}"
  loop: "{{ cold_merge_disks or [] }}"
  loop_control:
    loop_var: cold_merge_disk
    label: "{{ cold_merge_disk.path }}"
  register: cold_merge_result
  ignore_errors: true  # Failures come last, after the summary.

- name: Summarize
  ansible.builtin.debug:
    msg: "{{ lookup('ansible.builtin.template', 'summary.j2').splitlines() }}"
  when: cold_merge_result is not skipped

- name: Fail if any disk did
  ansible.builtin.fail:
    msg: >-
      {{ cold_merge_failures | length }} of {{ cold_merge_disks | length }} disks failed:
      {{ cold_merge_failures | map(attribute='cold_merge_disk.path') | join(', ') }}
  vars:
    cold_merge_failures: "{{ cold_merge_result.results | select('failed') | list }}"
  when: cold_merge_result is failed
