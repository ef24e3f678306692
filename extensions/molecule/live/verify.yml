---
- name: Verify
  hosts: hypervisors
  gather_facts: false
  tasks:
    - name: Have the test bed look for every record that the guest has written
      ansible.builtin.file:
        path: "{{ bed }}/stop"
        state: touch
        mode: "0644"

    - name: Wait for its verdict
      ansible.builtin.wait_for:
        path: "{{ bed }}/verdict"
        search_regex: "\\n"

    - name: Check it
      ansible.builtin.assert:
        that: verdict == 'merged, and nothing lost'
        fail_msg: "{{ verdict }}"
      vars:
        verdict: "{{ lookup('ansible.builtin.file', bed ~ '/verdict') }}"
