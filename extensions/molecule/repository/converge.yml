---
- name: Converge
  hosts: hypervisors
  gather_facts: false
  module_defaults:
    group/hermetic.disk.image:
      sandbox: seccomp  # It starts faster than a KVM guest.
  tasks:
    - name: Take a snapshot
      hermetic.disk.repo_snapshot:
        repo: "{{ pool }}/repo"
        image: web
        name: web before
        user_data: {ticket: 42}

    - name: Delete the template
      hermetic.disk.repo_image:
        repo: "{{ pool }}/repo"
        name: ../Debian 12
        state: absent

    - name: Maintain the repository
      ansible.builtin.import_role:
        name: hermetic.disk.repo_maintenance
      vars:
        repo_maintenance_repos: ["{{ pool }}/repo"]
        repo_maintenance_sandbox: seccomp
