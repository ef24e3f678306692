---
- name: Read the host's disks
  hermetic.disk.disk_info:
    uri: "{{ audit_uri | default(omit, true) }}"
    domains: "{{ audit_domains | default(omit, true) }}"
    paths: "{{ audit_paths or [] }}"
    max_depth: "{{ audit_max_depth }}"
    max_age: "{{ audit_max_age }}"
    min_free: "{{ audit_min_free }}"
    check: "{{ audit_check }}"
  register: audit_result
  # Failures come last, after the reports.
  ignore_errors: true
  ignore_unreachable: true

- name: Join the results of all hosts  # noqa: run-once[task]  A host that has no result yet counts as not audited.
  hermetic.disk.audit_report:
    registered: audit_result
  register: audit_fleet
  run_once: true

- name: Show the tree
  hermetic.disk.show_lines:
    lines: "{{ audit_fleet.report | hermetic.disk.audit_view('tree', inventory_hostname) }}"

# A report differs from the last one by its time. That is no change to a host.
- name: Write the reports on the controller  # noqa: run-once[task]
  ansible.builtin.copy:
    content: >-
      {{ audit_fleet.report | hermetic.disk.audit_view('html') if audit_file.key == 'html'
         else audit_fleet.report | to_nice_json }}
    dest: "{{ audit_file.value | expanduser | realpath }}"
    mode: "0644"
  loop: "{{ {'html': audit_html, 'json': audit_json} | dict2items | selectattr('value') | list }}"
  loop_control:
    loop_var: audit_file
    label: "{{ audit_file.value | expanduser | realpath }}"
  delegate_to: localhost
  become: false
  vars:
    ansible_become: false
  run_once: true
  changed_when: false
  diff: false

- name: Write the host's metrics
  ansible.builtin.copy:
    content: "{{ audit_fleet.report | hermetic.disk.audit_view('metrics', inventory_hostname) }}"
    dest: "{{ audit_metrics }}"
    mode: "0644"
  when: audit_metrics is truthy and audit_result is not unreachable
  changed_when: false
  diff: false

- name: Fail if the host was not audited, or has findings that are bad enough
  ansible.builtin.fail:
    msg: "{{ audit_error or 'The audit has found: ' ~ audit_bad | map(attribute='kind') | unique | join(', ') ~ '.' }}"
  vars:
    audit_error: "{{ audit_fleet.report.hosts[inventory_hostname].error or '' }}"
    audit_severities:
      never: []
      error: [error]
      warning: [error, warning]
      info: [error, warning, info]
    audit_bad: >-
      {{ audit_fleet.report.findings | selectattr('host', 'eq', inventory_hostname)
         | selectattr('severity', 'in', audit_severities[audit_fail_at]) | list }}
  when: audit_error is truthy or audit_bad is truthy
