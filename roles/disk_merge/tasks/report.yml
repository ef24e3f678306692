---
- name: Show the table
  hermetic.disk.show_lines:
    lines: >-
      {{ (disk_merge_result.results + disk_merge_domain_result.results)
         | hermetic.disk.disk_table(check_mode=ansible_check_mode) }}
  when: disk_merge_run.disks is truthy or disk_merge_run.domains is truthy

- name: Fail if any disk did
  ansible.builtin.fail:
    msg: "{{ lookup('ansible.builtin.template', 'failures.j2').splitlines() | join('. ') }}"
  when: disk_merge_result is failed or disk_merge_domain_result is failed
