---
- name: Try the KVM sandbox
  hermetic.disk.image_measure:
    size: 1M
    sandbox: kvm
  register: host_setup_kvm
  failed_when: false

- name: Try the seccomp sandbox
  hermetic.disk.image_measure:
    size: 1M
    sandbox: seccomp
  when: host_setup_kvm.required is undefined

- name: Remember which sandbox works
  ansible.builtin.set_fact:
    host_setup_sandbox: "{{ 'kvm' if host_setup_kvm.required is defined else 'seccomp' }}"

- name: Report whether KVM is usable
  ansible.builtin.debug:
    msg: >-
      {{ 'KVM is usable. Images will be parsed in a KVM guest.' if host_setup_sandbox == 'kvm'
         else 'KVM is not usable. Images will be parsed under seccomp. ' ~ host_setup_kvm.msg }}
