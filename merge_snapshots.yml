---
- name: Merge snapshots, from a clone
  ansible.builtin.import_playbook: playbooks/merge_snapshots.yml
