---
argument_specs:
  main:
    short_description: Merge the snapshots of stopped VMs' disks
    version_added: 1.0.0
    author: The hermetic.disk maintainers
    description:
      - Runs M(hermetic.disk.image_merge) on each disk, prints a summary, and then fails if any disk did.
      - One disk's failure does not stop the others.
    options:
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
          ignore_dependents:
            description: Go ahead even if another image would read differently or lose its parent.
            type: bool
          ignore_snapshots:
            description: Go ahead even if an internal snapshot would read differently or be deleted.
            type: bool
          prune_bitmaps:
            description: Drop the bitmaps of the base that the newest merged layer lacks, or has disabled or in use.
            type: bool
          defer_delete:
            description: Stop before the merged layers are deleted.
            type: bool
          state_dir:
            description: The folder for the journals of unfinished merges.
            type: str
          progress_file:
            description: A JSON file that tells how far the merge is.
            type: str
          rate_limit:
            description: The most to write in a second.
            type: raw
