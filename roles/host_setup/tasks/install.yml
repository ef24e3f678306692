---
# Asking first means that a host that is ready needs no root, no package lists and no network. Unlike package_facts
# and apt, this also works in check mode on a host without python3-apt.
- name: Ask which of the packages are installed
  ansible.builtin.command:
    argv: "{{ host_setup_family.list_installed + host_setup_needed + host_setup_faster }}"
  register: host_setup_installed
  changed_when: false
  failed_when: false  # Both dpkg-query and rpm fail if a package is missing.
  check_mode: false
  when: (host_setup_needed + host_setup_faster) | length > 0

- name: Find the missing packages
  ansible.builtin.set_fact:
    host_setup_missing: "{{ host_setup_needed | reject('in', host_setup_present) | list }}"
    host_setup_missing_faster: "{{ host_setup_faster | reject('in', host_setup_present) | list }}"
  vars:
    host_setup_present: "{{ host_setup_installed.stdout | default('') | regex_findall('(?m)^installed (.+)$') }}"

- name: Say what would be installed
  ansible.builtin.debug:
    msg: Would install {{ host_setup_missing | join(', ') }}. Until then, the sandbox cannot be tried.
  changed_when: true
  when: ansible_check_mode and host_setup_missing | length > 0

- name: Install the missing packages
  when: not ansible_check_mode and host_setup_missing | length > 0
  become: true
  block:
    - name: Install with apt
      ansible.builtin.apt:
        name: "{{ host_setup_missing }}"
        install_recommends: false
        update_cache: true
      when: ansible_facts.os_family == 'Debian'

    - name: Enable EPEL
      ansible.builtin.dnf:
        name: epel-release
      when: ansible_facts.os_family == 'RedHat' and host_setup_enable_epel | bool

    - name: Install with dnf, which needs EPEL for python3-construct
      ansible.builtin.dnf:
        name: "{{ host_setup_missing }}"
      when: ansible_facts.os_family == 'RedHat'

- name: Say which faster libraries would be installed
  ansible.builtin.debug:
    msg: Would try to install {{ host_setup_missing_faster | join(', ') }}.
  changed_when: true
  when: ansible_check_mode and host_setup_missing_faster | length > 0

- name: Install the faster libraries, if they are to be had
  when: not ansible_check_mode and host_setup_missing_faster | length > 0
  block:
    - name: Install the faster libraries
      ansible.builtin.package:
        name: "{{ host_setup_missing_faster }}"
      become: true
  rescue:
    - name: Say that the modules work without them
      ansible.builtin.debug:
        msg: Could not install {{ host_setup_missing_faster | join(', ') }}. Compressed images will take longer.
