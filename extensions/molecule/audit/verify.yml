---
- name: Verify
  hosts: localhost
  gather_facts: false
  tasks:
    - name: Have the test bed look at its files, and for every record that the guest has written
      ansible.builtin.file:
        path: "{{ bed }}/stop"
        state: touch
        mode: "0644"

    - name: Wait for its verdict
      ansible.builtin.wait_for:
        path: "{{ bed }}/verdict"
        search_regex: "\\n"

    - name: Check that, and that the only finding is the one image which no host uses
      ansible.builtin.assert:
        that:
          - lookup('ansible.builtin.file', bed ~ '/verdict') == 'nothing changed, and nothing lost'
          - report.findings | map(attribute='path') | map('basename') | list == ['forgotten.qcow2']
          - report.findings[0].certain and report.findings[0].also_on == ['two', 'three']
          - report.hosts.one.disks[0].depth == 3 and report.hosts.two.disks[0].depth == 2
          - lookup('ansible.builtin.file', bed ~ '/audit.html') is search('(?s)web:vda.*db:vda')
      vars:
        report: "{{ lookup('ansible.builtin.file', bed ~ '/audit.json') | from_json }}"
