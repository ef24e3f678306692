---
- name: Rotate snapshots, from a clone
  ansible.builtin.import_playbook: playbooks/rotate_snapshots.yml
