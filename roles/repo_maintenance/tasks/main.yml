---
- name: Say what to set
  ansible.builtin.debug:
    msg: No repository is listed, so nothing was changed. Set repo_maintenance_repos to a list of folders.
  when: not repo_maintenance_repos

- name: Fix each repository
  hermetic.disk.repo_fix:
    repo: "{{ repo_maintenance_repo }}"
    types: "{{ repo_maintenance_types }}"
    rate_limit: "{{ repo_maintenance_rate_limit }}"
    sandbox: "{{ repo_maintenance_sandbox }}"
  loop: "{{ repo_maintenance_repos or [] }}"
  loop_control:
    loop_var: repo_maintenance_repo
  register: repo_maintenance_result
  ignore_errors: true  # Failures come last, after the summary.

- name: Look at each repository
  hermetic.disk.repo_info:
    repo: "{{ repo_maintenance_repo }}"
    sandbox: "{{ repo_maintenance_sandbox }}"
  loop: "{{ repo_maintenance_repos or [] }}"
  loop_control:
    loop_var: repo_maintenance_repo
  register: repo_maintenance_info
  ignore_errors: true

- name: Summarize
  ansible.builtin.debug:
    msg:
      applied: "{{ repo_maintenance_fixed.applied | default([]) | length }}"
      waiting: "{{ repo_maintenance_fixed.remaining | default([]) | map(attribute='reason') | select | unique | list }}"
      moved: "{{ repo_maintenance_fixed.moved | default([]) }}"
      broken: "{{ repo_maintenance_images | selectattr('state', 'eq', 'broken') | items2dict('name', 'reason') }}"
  vars:
    repo_maintenance_fixed: "{{ repo_maintenance_result.results[repo_maintenance_index] }}"
    repo_maintenance_images: "{{ repo_maintenance_info.results[repo_maintenance_index].images | default([]) }}"
  loop: "{{ repo_maintenance_repos or [] }}"
  loop_control:
    loop_var: repo_maintenance_repo
    index_var: repo_maintenance_index

- name: Fail if a repository did, or an image is broken
  ansible.builtin.fail:
    msg: "{{ (repo_maintenance_failures + repo_maintenance_damage) | join(' ') }}"
  vars:
    repo_maintenance_failures: >-
      {{ (repo_maintenance_result.results | default([]) + repo_maintenance_info.results | default([]))
         | select('failed') | map(attribute='msg') | unique | list }}
    repo_maintenance_broken: >-
      {{ repo_maintenance_info.results | default([]) | selectattr('images', 'defined') | map(attribute='images')
         | flatten(1) | selectattr('state', 'eq', 'broken') | map(attribute='name') | list }}
    repo_maintenance_damage: >-
      {{ ['These images are broken: ' ~ repo_maintenance_broken | join(', ') ~ '.']
         if repo_maintenance_broken and repo_maintenance_fail_on_broken | bool and not ansible_check_mode else [] }}
  when: (repo_maintenance_failures + repo_maintenance_damage) | length > 0
