---
- name: Prepare
  hosts: hypervisors
  gather_facts: false
  module_defaults:
    group/hermetic.disk.image:
      sandbox: seccomp  # It starts faster than a KVM guest.
  tasks:
    - name: Make a template in another tool's format
      ansible.builtin.shell:
        creates: "{{ pool }}/template.vmdk"
        cmd: |
          set -e
          mkdir -p {{ pool | quote }}
          cd {{ pool | quote }}
          qemu-img create -f raw expected 8M
          qemu-io -f raw -c 'write -P 1 0 3M' expected
          qemu-img convert -f raw -O vmdk expected template.vmdk

    - name: Import it
      hermetic.disk.repo_image:
        repo: "{{ pool }}/repo"
        name: ../Debian 12
        src: "{{ pool }}/template.vmdk"
        mutable: false

    - name: Clone it
      hermetic.disk.repo_image:
        repo: "{{ pool }}/repo"
        name: web
        parent: ../Debian 12
      register: web

    - name: Write to the clone, as a VM would
      ansible.builtin.shell:
        chdir: "{{ pool }}"
        cmd: |
          set -e
          qemu-io -f qcow2 -c 'write -P 2 2M 2M' {{ web.image.path | quote }}
          qemu-io -f raw -c 'write -P 2 2M 2M' expected
          ln -s {{ web.image.path | quote }} first-path
      changed_when: true
