---
# The argument spec lets a single name pass for a list, as `-e cold_merge_domains=web1` gives it.
cold_merge_domain_list: "{{ [cold_merge_domains or []] | flatten(levels=1, skip_nulls=false) }}"

# The role's own argument spec cannot describe a list of both names and dictionaries.
cold_merge_domain_spec:
  domains:
    type: list
    elements: dict
    options:
      name:
        description: The domain's name or UUID.
        type: str
        required: true
      targets:
        description: The disks to merge.
        type: list
        elements: str
      keep:
        description: How many of the newest overlays to leave.
        type: int
      base:
        description: The layer to merge into, for a single target.
        type: str
      uri:
        description: The connection to libvirt.
        type: str
      if_running:
        description: What to do if it is running.
        type: str
        choices: [skip, restart]
      if_saved:
        description: What to do if it has a saved state.
        type: str
        choices: [skip, restart]
      shutdown_timeout:
        description: The seconds to wait for a shutdown.
        type: int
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
      ignore_dependents:
        description: Go ahead even if an image outside libvirt would be harmed.
        type: bool
      ignore_snapshots:
        description: Go ahead even if an internal snapshot would read differently or be deleted.
        type: bool
      ignore_unreadable:
        description: Go ahead even if a file or another domain's chain that may depend on the disk cannot be read.
        type: bool
      prune_bitmaps:
        description: Drop the bitmaps of the base that the newest merged layer lacks, or has disabled or in use.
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
      lvm_extend:
        description: Extend a base's logical volume that is too small.
        type: bool
      lvm_reduce:
        description: Reduce a qcow2 base's logical volume afterwards.
        type: bool
      lvm_headroom:
        description: The room to leave in the volume of a qcow2 base that the VM writes to.
        type: raw
