---
- name: Say what to set
  ansible.builtin.debug:
    msg:
      - No domain is listed, so nothing was changed.
      - 'Set snapshots_domains to a list of libvirt domains, running or not. For all of them: -e snapshots_domains=all'
  when: not snapshots_listed

- name: Rotate
  ansible.builtin.include_tasks: rotate.yml
  when: snapshots_listed is truthy
