---
ancestor: null
releases:
  1.2.0:
    plugins:
      filter:
        - name: audit_view
          description: Show a report of disks as a tree, as metrics or as a web page
          namespace: null
    modules:
      - name: audit_report
        description: Join the results of disk_info on all hosts of the play into one report
        namespace: ""
      - name: disk_fix
        description: Drop a broken checkpoint, abort a stuck block job, or correct a domain's definition
        namespace: ""
      - name: disk_info
        description: Describe every disk of a libvirt host, and say what is wrong and what to do about it
        namespace: ""
      - name: show_lines
        description: Print lines as they are, under the name of the host
        namespace: ""
      - name: domain_snapshot
        description: Take, delete, revert to and rotate the external snapshots of a libvirt domain
        namespace: ""
    objects:
      role:
        - name: audit
          description: Report the state of every disk on the fleet, and what to do about it
          namespace: null
        - name: snapshots
          description: Take a snapshot of each VM, and delete the old ones
          namespace: null
    changes:
      major_changes:
        - >-
          The module disk_info, the role audit and the playbook audit_disks report every disk of a fleet, what is wrong
          with it, and a task that mends it. The module disk_fix is that task for broken checkpoints, stuck block jobs
          and definitions that differ from the running domain.
        - >-
          The module domain_snapshot, the role snapshots and the playbook rotate_snapshots take, delete, revert to and
          rotate the snapshots of VMs.
        - >-
          repo_snapshot reverts an image under its own path with state reverted, and prunes snapshots with match,
          keep_last and keep_within. Snapshots that earlier releases took have no time, and are kept. Once a revert has
          used a token, earlier releases refuse that repository.
        - >-
          image_convert makes a VM's disk in one task that is safe to run again, with if_exists, min_size, align and
          checksum. It and repo_image read xz, gzip, zstd and bzip2 files, tar archives, OVAs and OVF folders, and
          check uploads with untrusted and max_size.
        - >-
          image_convert writes to block devices, and converts a file under its own name. Both were refused, and both
          now go ahead in a task that has force set.
        - >-
          VDI, QED, Parallels and ESXi's seSparse and vmfsSparse snapshots can be described, measured, checked and
          converted from, and can be lower layers of a chain. Writing to them is refused.
      minor_changes:
        - >-
          qcow2 with LUKS can be grown, measured, checked and repaired without its key, and disk_merge merges it while
          the VM runs.
        - >-
          A repository's images have the result created. repo_snapshot has the results snapshots and snapshots_removed,
          and the options search_paths, ignore_unreadable, progress_file and rate_limit.
        - >-
          Compressed images are read and written on all cores. The new option max_cores caps that on a busy host.
          A new compressed image may be up to 5% larger than before.
        - >-
          Long writes go past the page cache on ext4, XFS and block devices.
        - >-
          The roles print their tables as plain lines. A program that reads them from a callback still finds them in msg.
      bugfixes:
        - >-
          On a managed host with Python 3.9, every task failed with sandbox_unavailable.
        - >-
          With a Python that was built for an old C library, such as conda's, merges failed and the KVM sandbox did not start.
        - >-
          disk_merge and disk_resize took a disk whose backing store is raw LUKS for an ordinary one.
        - >-
          disk_merge dropped a snapshot that left the merged disk out. Such a snapshot now stays.
        - >-
          A file that took the place of another got a copy of libvirt's count of that file's users.
  1.1.0:
    objects:
      role:
        - name: disk_merge
          description: Merge the snapshots of VMs' disks, whether the VMs run or not
          namespace: null
    changes:
      major_changes:
        - >-
          disk_merge and disk_resize work under a running or paused guest if if_running is live. disk_merge has the new
          options max_pause, deadline, all_domains and exclude, and the new error code not_converging.
        - >-
          The playbook merge_snapshots runs the new role disk_merge, which merges live by default. With variables of
          cold_merge it behaves as before.
        - >-
          A merge's journal has version 2, which earlier releases refuse. Upgrade every controller that shares storage
          before one of them has to finish another's merge. Journals of version 1 are still finished.
      minor_changes:
        - >-
          New options search_paths and ignore_unreadable in every module that looks for dependents, and
          ignore_dependents in image_rebase.
        - >-
          New results bitmaps_dropped and msg of image_merge, and checkpoints_removed and vanished of disk_merge.
        - >-
          image_check has the option chain, which checks every layer and link, and warns of a lost parent without it.
        - >-
          New images take the option nocow. Proxmox's overlays, with extended L2 entries and preallocated metadata, can
          be made.
        - >-
          A snapshot whose state the base holds after a merge stays, so that keep leaves as many restore points.
        - >-
          Parent names of VMDK, VHD and VHDX match in any letter case, ~ is expanded in backing_file, a streamOptimized
          VMDK holds up to 16 TiB, and images can be made on shares that refuse chmod.
        - >-
          New warnings tell of data that more users can read after a merge, bare sizes below 1 MiB, misleading file
          names, overlays shorter than their parent, lost 4096-byte sectors, ambiguous snapshot names, stale snapshots,
          checkpoints that a resize breaks, and overlays on a base that a VM is to use.
        - >-
          In check mode the roles' tables say "would merge" and "would resize".
        - >-
          Each phase, each deletion, and each call that changes libvirt or LVM leaves a line in the managed host's log.
      bugfixes:
        - >-
          Tasks could harm an image that they did not name, through a hard link, from a subfolder, behind a file or json
          name, or as the descriptor of an extent. These are now refused with has_dependents, as is a symbolic link to a
          layer that would be deleted. A file that cannot be read counts as a dependent, and the search is made again
          before anything is deleted.
        - >-
          The default base lies above layers that have hard links or are write-protected. Such a merge is no longer
          refused, and says why layers stay. A layer with chattr +i or +a is refused before the first write.
        - >-
          A mistyped path with a named base was reported as finished. It now fails with not_found.
        - >-
          A new backing file name could break a link through which the VM opened its disk, as in OpenNebula's layout.
        - >-
          The layers that an interrupted merge has spoiled are illegal, and are no longer converted or built on.
        - >-
          A bitmap that lost a part in a merge, commit or rebase stayed in the remaining overlays, so that the next
          incremental backup was short. It is now removed from them, and its checkpoint is dropped first.
        - >-
          Nothing is written on a detected format that the file's name or data contradicts. Archives, compressed files,
          OVF descriptors and web pages are no longer taken for raw disks.
        - >-
          A domain is no longer restarted while its running or saved disks differ from its definition, or during a block
          job, backup or migration. Snapshots that a merge voids are dropped before its first write, and layers that a
          merge by path has deleted are taken out of libvirt.
        - >-
          A domain that rested on a template in another folder stopped every merge on the host, and so could a snapshot
          that another domain deleted meanwhile.
        - >-
          The libvirt of another host is refused, and calls of virsh and lvm have a time limit.
        - >-
          A file beside a VMDK, VHD or VHDX child stands in for its parent only if the named parent is absent. A child
          of an absolute name gets a true relative locator. A qcow2 overlay on a differencing VHD or VHDX is refused.
        - >-
          VHD sizes follow qemu 10, so that Azure's disks are no longer read short. A copy that an earlier release made
          short counts as different, and is replaced only with force.
        - >-
          An internal snapshot is converted and measured at its own size. A copy in the same format keeps the virtual
          hardware that the task does not set.
        - >-
          Preallocated clusters with extended L2 entries are no longer committed as data, and a raw file of odd length
          grows to its last whole sector.
        - >-
          The attribute C works on btrfs, attributes are idempotent, and force keeps flags and extended attributes.
        - >-
          A power failure during a task that followed a killed one could undo what the first had renamed or deleted.
          Hidden files that a power failure leaves no longer make image_create and image_convert fail.
        - >-
          A failed write to a new volume of a repository was reported as in_use.
        - >-
          A power failure while a raw disk grew with full preallocation could leave it at a size in between.
  1.0.2:
    changes:
      minor_changes:
        - Long chains of VHDX and VHD open faster.
        - A chain of VMDKs that is past a limit is refused before its extent files are opened.
      bugfixes:
        - >-
          A qcow2 image that shares a data file with the one being changed was overlooked as a dependent if its own
          parent was missing. So was an image with a mismatched parent between it and the one being changed.
        - >-
          A change could take an image past the limit for bitmaps, header extensions or parent locators, after which
          later tasks refused it. It is now refused beforehand.
        - >-
          Resizing a raw disk could leave a VHD footer from the guest's data at its end, and later tasks then took it
          for a VHD. Such a resize is now refused unless the task gives the format.
        - A task on a VHDX failed with sandbox_failed if one of the names for its parent held a NUL.
  1.0.1:
    changes:
      minor_changes:
        - >-
          Commits, merges and rebases decompress qcow2 clusters on up to three cores, each in a sandbox of its own.
        - Scattered clusters, long chains, images of many TiB and the start of each task take less time.
        - The KVM sandbox needs KVM_CAP_SYNC_REGS. Without it, the sandbox auto uses seccomp.
      bugfixes:
        - >-
          An uncompressed VMDK extent whose header defers to a footer lost that footer in a repair, resize or commit,
          and qemu could then not open it. Writing to such an extent is now refused.
        - >-
          On a host with libdeflate, a few kinds of damage to a zlib cluster went unnoticed, although qemu refuses them.
          They are now refused as corrupt.
        - >-
          A new overlay, snapshot, rebase, growth or VMDK repair could take an image past a limit, such as 1,024 layers,
          after which later tasks refused it. It is now refused beforehand.
        - disk_merge by domain reports a change when it has only reduced a volume.
        - The forecast of disk_merge counts the data files of overlays in bytes_freed.
        - image_create no longer suggests ignore_dependents, which it does not have.
  1.0.0:
    changes:
      release_summary: >-
        The first release. It merges, resizes, creates, converts and checks raw, qcow2, VMDK, VHD and VHDX images, and
        parses them only inside a sandbox. It also merges the snapshots of libvirt domains, and keeps named images in
        repositories.
    plugins:
      filter:
        - name: disk_table
          description: Show the results of disk_merge or disk_resize as a table
          namespace: null
    modules:
      - name: disk_merge
        description: Merge the snapshots of a disk or a libvirt domain, and keep libvirt and LVM in step
        namespace: ""
      - name: disk_resize
        description: Give a disk its declared size, by path or by libvirt domain and target
        namespace: ""
      - name: image_check
        description: Check a disk image's metadata, and repair it
        namespace: ""
      - name: image_commit
        description: Write an overlay's changes into its base
        namespace: ""
      - name: image_convert
        description: Copy a disk image or a whole chain into one new image, in any format
        namespace: ""
      - name: image_create
        description: Create an empty disk image or an overlay
        namespace: ""
      - name: image_info
        description: Describe disk images and their backing chains
        namespace: ""
      - name: image_measure
        description: Work out how much space a disk image needs
        namespace: ""
      - name: image_merge
        description: Shorten a chain of snapshots
        namespace: ""
      - name: image_rebase
        description: Give a qcow2 image another backing file, or none
        namespace: ""
      - name: image_resize
        description: Grow or shrink a disk image
        namespace: ""
      - name: repo_fix
        description: Clean, mend, merge and optimize a repository
        namespace: ""
      - name: repo_image
        description: Create, import, clone, copy, grow, convert or delete an image in a repository
        namespace: ""
      - name: repo_info
        description: List the images of a repository, and the fixes that it needs
        namespace: ""
      - name: repo_snapshot
        description: Take, revert to, delete or prune snapshots of an image in a repository
        namespace: ""
    objects:
      role:
        - name: cold_merge
          description: Merge the snapshots of stopped VMs' disks
          namespace: null
        - name: disk_resize
          description: Give disks their declared sizes
          namespace: null
        - name: host_setup
          description: Install what the modules need, and report whether KVM is usable
          namespace: null
        - name: repo_maintenance
          description: Apply the fixes that repositories need, and report broken images
          namespace: null
      playbook:
        - name: merge_snapshots
          description: Run the role cold_merge
          namespace: null
