---
ancestor: null
releases:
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
        description: Take or delete a snapshot of an image in a repository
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
