---
- name: Converge
  hosts: hypervisors
  gather_facts: false
  roles:
    - role: hermetic.disk.audit
      audit_uri: "{{ own.uri }}"
      audit_fail_at: warning
      audit_html: "{{ bed }}/audit.html"
      audit_json: "{{ bed }}/audit.json"
