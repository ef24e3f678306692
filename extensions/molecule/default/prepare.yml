---
- name: Prepare
  hosts: hypervisors
  gather_facts: false
  tasks:
    - name: Make the pool
      ansible.builtin.file:
        path: "{{ pool }}"
        state: directory
        mode: "0755"

    - name: Build a chain of three snapshots on each base, and save what its guest sees
      ansible.builtin.shell:
        chdir: "{{ pool }}"
        creates: "{{ item.name }}.expected"
        cmd: |
          set -e
          parent={{ item.name }}.base format={{ item.format }}
          qemu-img create -f $format $parent 16M
          qemu-io -f $format -c 'write -P 9 0 6M' $parent
          for number in 1 2 3; do
            layer={{ item.name }}.snap$number
            qemu-img create -f qcow2 -b $parent -F $format $layer
            qemu-io -c "write -P $number $((number * 2))M 3M" -c "write -z $((number * 256))K 128K" $layer
            parent=$layer format=qcow2
          done
          qemu-img convert -O raw $layer {{ item.name }}.expected
      loop:
        - {name: web, format: qcow2}
        - {name: db, format: raw}
