---
argument_specs:
  main:
    short_description: Merge the overlays of VMs' disks, whether the VMs run or not
    version_added: 1.1.0
    author: The hermetic.disk maintainers
    description:
      - Runs M(hermetic.disk.disk_merge) on each disk and each libvirt domain, prints a table, and then fails if
        any disk did.
      - One disk's failure does not stop the others.
    options:
      disk_merge_domains:
        description:
          - The libvirt domains whose disks to merge. Each is a name, or a dictionary with C(name) and those arguments of
            M(hermetic.disk.disk_merge) that go with a domain, such as C(keep), C(targets) and C(if_running).
          - V(all) stands for every domain of the host that has no entry of its own.
        type: list
        elements: raw
        default: []
      disk_merge_domain_defaults:
        description: Arguments for every domain that does not give its own, such as C(keep) or C(allowed_paths).
        type: dict
        default: {}
      disk_merge_uri:
        description: The connection to libvirt. By default, that of C(virsh).
        type: str
      disk_merge_if_running:
        description: Whether to merge under a running guest, to skip it, or to shut it down and start it again.
        type: str
        choices: [live, skip, restart]
        default: live
      disk_merge_if_saved:
        description: Whether to skip a domain with a saved state, or to wake it, shut it down and start it again.
        type: str
        choices: [skip, restart]
        default: skip
      disk_merge_verify:
        description:
          - Read the merged data back from storage, and compare it with the old layers before they are deleted.
          - The option C(verify) of M(hermetic.disk.disk_merge) says what this covers.
        type: bool
        default: false
        version_added: 1.2.0
      disk_merge_lvm_extend:
        description: Extend a base's logical volume that is too small.
        type: bool
        default: true
      disk_merge_lvm_reduce:
        description: Reduce a qcow2 base's logical volume afterwards.
        type: bool
        default: false
      disk_merge_timeout:
        description: The seconds after which the job for a disk or domain is killed. V(0) runs it without async.
        type: int
        default: 604800
      disk_merge_poll:
        description: The most seconds between two looks at a job's progress.
        type: int
        default: 10
      disk_merge_max_pause:
        description: The longest that a guest may be held, in seconds or with a unit.
        type: raw
        default: 1
      disk_merge_deadline:
        description: The time after which a live merge gives up, in seconds or with a unit. By default never.
        type: raw
      disk_merge_max_hosts:
        description: The most hosts that merge at once. With V(0), only Ansible's forks limit them.
        type: int
        default: 0
      disk_merge_disks:
        description:
          - Disks that libvirt does not know. Each has arguments of M(hermetic.disk.image_merge), and C(lvm_extend),
            C(lvm_reduce) and C(lvm_headroom).
        type: list
        elements: dict
        default: []
