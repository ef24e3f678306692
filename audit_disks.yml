---
- name: Audit disks, from a clone
  ansible.builtin.import_playbook: playbooks/audit_disks.yml
