---
- name: Verify
  hosts: hypervisors
  gather_facts: false
  module_defaults:
    group/hermetic.disk.image:
      sandbox: seccomp  # It starts faster than a KVM guest.
  tasks:
    - name: List the repository
      hermetic.disk.repo_info:
        repo: "{{ pool }}/repo"
      register: found

    - name: Ask qemu-img about the content, the metadata and the chain
      ansible.builtin.shell:
        chdir: "{{ pool }}"
        cmd: |
          set -e
          test "$(readlink first-path)" = {{ found.images[0].path | quote }}
          for image in {{ found.images | map(attribute='path') | map('quote') | join(' ') }}; do
            qemu-img compare -q -f raw -F qcow2 expected "$image"
            qemu-img check -q "$image"
          done
          qemu-img info --backing-chain --output=json {{ found.images[0].path | quote }}
      register: chain
      changed_when: false

    - name: Check that the template is merged away, and nothing is left to do
      ansible.builtin.assert:
        that:
          - found.images | map(attribute='name') | list == ['web', 'web before']
          - found.images | map(attribute='state') | list == ['optimized', 'optimized']
          - found.images[1].user_data.ticket == 42
          - found.fixes == []
          - chain.stdout | from_json | length == 2
