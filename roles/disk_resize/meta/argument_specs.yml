---
argument_specs:
  main:
    short_description: Give disks their declared sizes
    version_added: 1.0.0
    author: The hermetic.disk maintainers
    description:
      - Runs M(hermetic.disk.disk_resize) on each disk, prints a table, and then fails if any disk did.
      - One disk's failure does not stop the others.
    options:
      disk_resize_uri:
        description: The connection to libvirt. By default, that of C(virsh).
        type: str
      disk_resize_if_running:
        description: Whether to skip a running domain, to shut it down and start it again, or to grow its disk live.
        type: str
        choices: [skip, restart, live]
        default: skip
      disk_resize_if_saved:
        description: Whether to skip a domain with a saved state, or to wake it, shut it down and start it again.
        type: str
        choices: [skip, restart]
        default: skip
      disk_resize_disks:
        description: The arguments of M(hermetic.disk.disk_resize), which has the details and defaults, for each disk.
        type: list
        elements: dict
        default: []
        options:
          path:
            description: The image file or block device.
            type: str
          domain:
            description: Instead of a path, a libvirt domain.
            type: str
          target:
            description: The domain's disk, such as V(vda).
            type: str
          size:
            description: The size to have.
            type: raw
          min_size:
            description: Instead of a size, the least size to have.
            type: raw
          shrink:
            description: Allow the size to be less than the present one.
            type: bool
          discard_data:
            description: Allow a shrink to cut off data that is not zeros.
            type: bool
          preallocation:
            description: How to provide for the added range.
            type: raw
          format:
            description: The format of the image at the path.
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
            description: Cut off data even if an overlay still shows it.
            type: bool
          ignore_unreadable:
            description: Go ahead even if a file or another domain's chain that may depend on the disk cannot be read.
            type: bool
          state_dir:
            description: The folder for the journals of unfinished merges.
            type: str
          progress_file:
            description: A JSON file that tells how far the task is.
            type: str
          rate_limit:
            description: The most to write in a second.
            type: raw
          max_cores:
            description: The most processor cores to keep busy.
            type: int
          lvm_extend:
            description: Extend a logical volume that is too small.
            type: bool
          uri:
            description: The connection to libvirt, for this disk.
            type: str
          if_running:
            description: What to do if this domain is running.
            type: str
            choices: [skip, restart, live]
          if_saved:
            description: What to do if this domain has a saved state.
            type: str
            choices: [skip, restart]
          shutdown_timeout:
            description: The seconds to wait for a shutdown.
            type: int
