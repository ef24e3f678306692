---
argument_specs:
  main:
    short_description: Merge the overlays of stopped VMs' disks
    version_added: 1.0.0
    author: The hermetic.disk maintainers
    description:
      - Runs M(hermetic.disk.disk_merge) on each disk and each libvirt domain, prints a table, and then fails if
        any disk did.
      - One disk's failure does not stop the others.
    options:
      cold_merge_domains:
        description:
          - The libvirt domains whose disks to merge. Each is a name, or a dictionary with C(name) and those arguments of
            M(hermetic.disk.disk_merge) that go with a domain, such as C(keep), C(targets) and C(if_running).
        type: list
        elements: raw
        default: []
      cold_merge_domain_defaults:
        description: Arguments for every domain that does not give its own, such as C(keep) or C(allowed_paths).
        type: dict
        default: {}
      cold_merge_uri:
        description: The connection to libvirt. By default, that of C(virsh).
        type: str
      cold_merge_if_running:
        description: Whether to skip a running domain, or to shut it down and start it again.
        type: str
        choices: [skip, restart]
        default: skip
      cold_merge_if_saved:
        description: Whether to skip a domain with a saved state, or to wake it, shut it down and start it again.
        type: str
        choices: [skip, restart]
        default: skip
      cold_merge_verify:
        description:
          - Read the merged data back from storage, and compare it with the old layers before they are deleted.
          - The option C(verify) of M(hermetic.disk.disk_merge) says what this covers.
        type: bool
        default: false
        version_added: 1.2.0
      cold_merge_lvm_extend:
        description: Extend a base's logical volume that is too small.
        type: bool
        default: true
      cold_merge_lvm_reduce:
        description: Reduce a qcow2 base's logical volume afterwards.
        type: bool
        default: false
      cold_merge_timeout:
        description: The seconds after which the job for a disk or domain is killed. V(0) runs it without async.
        type: int
        default: 604800
      cold_merge_poll:
        description: The most seconds between two looks at a job's progress.
        type: int
        default: 10
      cold_merge_disks:
        description: The arguments of M(hermetic.disk.image_merge), which has the details and defaults, for each disk.
        type: list
        elements: dict
        default: []
        options:
          path:
            description: The layer that the VM uses.
            type: str
            required: true
          keep:
            description: How many of the newest overlays to leave.
            type: int
          top:
            description: The one layer to remove, instead of keeping a number of them.
            type: str
          base:
            description: The layer to merge into.
            type: str
          format:
            description: The format of the layer that the VM uses.
            type: str
          sandbox:
            description: Where images are parsed.
            type: str
            choices: [auto, kvm, seccomp]
          allowed_paths:
            description: Where references inside an image may lead.
            type: list
            elements: str
          search_paths:
            description: More folders to search for images that depend on the disk.
            type: list
            elements: str
            version_added: 1.1.0
          ignore_dependents:
            description: Go ahead even if another image would read differently or lose its parent.
            type: bool
          ignore_snapshots:
            description: Go ahead even if an internal snapshot would read differently or be deleted.
            type: bool
          ignore_unreadable:
            description: Go ahead even if a file that may depend on the disk cannot be read.
            type: bool
            version_added: 1.1.0
          prune_bitmaps:
            description: Drop the bitmaps of the base that the newest merged layer lacks, or has disabled or in use.
            type: bool
          defer_delete:
            description: Stop before the merged layers are deleted.
            type: bool
          verify:
            description: Read the merged data back from storage, and compare it with the old layers.
            type: bool
            version_added: 1.2.0
          state_dir:
            description: The folder for the journals of unfinished merges.
            type: str
          progress_file:
            description: A JSON file that tells how far the merge is.
            type: str
          rate_limit:
            description: The most to write in a second.
            type: raw
          max_cores:
            description: The most processor cores to keep busy.
            type: int
          lvm_extend:
            description: Extend a base's logical volume that is too small.
            type: bool
          lvm_reduce:
            description: Reduce a qcow2 base's logical volume afterwards.
            type: bool
          lvm_headroom:
            description: The room to leave in the volume of a qcow2 base that the VM writes to.
            type: raw
