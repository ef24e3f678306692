---
- name: Merge
  ansible.builtin.import_tasks: merge.yml
  vars:
    disk_merge_run: "{{ disk_merge_own_run }}"

- name: Report
  ansible.builtin.import_tasks: report.yml
  vars:
    disk_merge_run: "{{ disk_merge_own_run }}"
