---
- name: Find the distribution
  ansible.builtin.setup:
    gather_subset: ["!all", "!min", distribution]
  when: ansible_facts.os_family is undefined

- name: Install the requirements
  ansible.builtin.import_tasks: install.yml
  when: ansible_facts.os_family in host_setup_families

- name: Say what to install by other means
  ansible.builtin.debug:
    msg: This role has no packages for {{ ansible_facts.os_family }}. The modules need cffi, construct, libseccomp and libzstd.
  when: ansible_facts.os_family not in host_setup_families

- name: Report the sandbox
  ansible.builtin.import_tasks: report.yml
  when: not (ansible_check_mode and host_setup_missing | default([]))
