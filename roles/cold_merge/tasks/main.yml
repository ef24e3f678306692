---
- name: Merge
  ansible.builtin.import_role:
    name: hermetic.disk.disk_merge
    tasks_from: merge
  vars:
    disk_merge_run: "{{ cold_merge_run }}"

- name: Keep the results
  ansible.builtin.set_fact:
    cold_merge_result: "{{ disk_merge_result }}"
    cold_merge_domain_result: "{{ disk_merge_domain_result }}"

- name: Report
  ansible.builtin.import_role:
    name: hermetic.disk.disk_merge
    tasks_from: report
  vars:
    disk_merge_run: "{{ cold_merge_run }}"
