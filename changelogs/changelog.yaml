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
      - name: image_compact
        description: Give an image's unused space back to the filesystem, in place
        namespace: ""
      - name: image_amend
        description: Change the version or the refcount options of a qcow2 image
        namespace: ""
      - name: image_bitmap
        description: Add, remove, enable or disable a persistent bitmap of a qcow2 image
        namespace: ""
      - name: image_snapshot
        description: Take, delete or revert to an internal snapshot of a qcow2 image
        namespace: ""
      - name: image_compare
        description: Tell whether two disk images have the same content
        namespace: ""
      - name: show_lines
        description: Print lines as they are, under the name of the host
        namespace: ""
      - name: domain_snapshot
        description: Take, delete, revert to and rotate the VM snapshots of a libvirt domain
        namespace: ""
    objects:
      role:
        - name: audit
          description: Report the state of every disk on the fleet, and what to do about it
          namespace: null
        - name: snapshots
          description: Take a VM snapshot of each domain, and delete the old ones
          namespace: null
      playbook:
        - name: audit_disks
          description: Run the role audit
          namespace: null
        - name: rotate_snapshots
          description: Run the role snapshots
          namespace: null
    changes:
      release_summary: >-
        This release audits a fleet's disks, takes and reverts VM snapshots, imports compressed images and appliances,
        and compacts, compares and verifies disks. All modules, options, defaults and role variables of 1.1.0 remain.
      breaking_changes:
        - >-
          ``image_convert`` with ``force: true`` now overwrites a ``dest`` that is a block device, and replaces a
          ``dest`` that is the source file itself. Both used to be refused. Check any task that sets ``force`` and takes
          its ``dest`` from a variable.
        - >-
          ``image_convert`` and ``repo_image`` now unpack a compressed file or an archive, where they used to fail with
          ``unsupported``. Tasks on VDI, QED and Parallels images, and on qcow2 with LUKS, may also succeed where they
          used to fail. If you relied on such a failure to reject uploads, set ``untrusted: true`` and state the format.
        - >-
          Compressed images are now read and written on all cores, up to 32. On a host whose VMs need those cores, set
          ``max_cores``. A new compressed image may be up to 5% larger than before.
        - >-
          If several controllers share a repository, upgrade all of them before you give ``repo_snapshot`` a ``token``.
          Earlier releases refuse a repository in which any image has one.
        - >-
          Repository snapshots that an earlier release took have no recorded time, so ``keep_last`` and ``keep_within``
          keep them. Delete them by name.
        - >-
          The roles now print their tables as plain lines. A program that reads a table from a callback still finds it
          in ``msg``.
      major_changes:
        - >-
          The playbook ``audit_disks``, the role ``audit`` and the module ``disk_info`` report what is wrong with each
          disk of a fleet, with a task that mends it. ``disk_fix`` is that task for broken checkpoints, stuck block
          jobs, and definitions that differ from the running domain.
        - >-
          The module ``domain_snapshot`` takes, deletes and reverts to VM snapshots. The role ``snapshots`` and the
          playbook ``rotate_snapshots`` rotate them.
        - >-
          ``repo_snapshot`` reverts an image with ``state: reverted``, and the image keeps its path. It deletes old
          repository snapshots with ``match``, ``keep_last`` and ``keep_within``.
        - >-
          ``image_convert`` makes a VM's disk in one task that is safe to run again. Its new options for that are
          ``if_exists``, ``min_size``, ``align`` and ``checksum``.
        - >-
          ``image_convert`` and ``repo_image`` read xz, gzip, zstd and bzip2 files, tar archives, OVAs and OVF folders.
          They check uploads with ``untrusted`` and ``max_size``.
        - >-
          ``image_convert`` writes to block devices, and converts a file in place.
        - >-
          VDI, QED and Parallels images, and ESXi's seSparse and vmfsSparse overlays, can be described, measured,
          checked and converted. They can be the lower layers of a chain. Writing to them is refused.
        - >-
          ``image_compact`` gives the unused space of a qcow2 or raw image back to the filesystem. It works in place,
          and needs no free space.
        - >-
          With ``verify: true``, ``image_convert``, ``image_merge``, ``disk_merge`` and ``domain_snapshot`` read their
          result back from storage, and compare it before the original is given up. The roles have
          ``cold_merge_verify``, ``disk_merge_verify`` and ``snapshots_verify``.
        - >-
          ``image_compare`` tells whether two images have the same content. ``image_info`` returns a digest of a disk
          with ``digest``, lists its extents with ``map``, and walks subfolders with ``recurse``.
        - >-
          ``image_snapshot`` takes, deletes and reverts to the internal snapshots of a qcow2 image. ``image_bitmap``
          manages its bitmaps. ``image_amend`` changes its ``compat``, ``lazy_refcounts`` and ``refcount_bits``.
      minor_changes:
        - >-
          The role ``disk_resize`` takes ``live`` for ``if_running``, as its module does.
        - >-
          A qcow2 image with LUKS can be grown, measured, checked and repaired without its key. ``disk_merge`` merges it
          while its VM runs.
        - >-
          The images of a repository have the new result ``created``. ``repo_snapshot`` has the new results
          ``snapshots`` and ``snapshots_removed``, and the new options ``search_paths``, ``ignore_unreadable``,
          ``progress_file`` and ``rate_limit``.
        - >-
          Long writes bypass the page cache on ext4, XFS and block devices.
        - >-
          The role ``host_setup`` also tries to install libdeflate and ISA-L, which make compressed images faster.
          As an ad hoc command, it no longer prints every installed package.
        - >-
          ``ansible-doc`` lists the options of each format. The manual has a page of recipes and a glossary.
      bugfixes:
        - >-
          A commit of small writes read its overlay twice if that was not in the page cache.
        - >-
          Tasks crashed on builds of Python that lack ``os.memfd_create`` or ``os.copy_file_range``.
        - >-
          On a managed host with Python 3.9, every task failed with ``sandbox_unavailable``.
        - >-
          ``disk_merge`` and ``disk_resize`` treated a disk as unencrypted if its backing file was raw LUKS.
        - >-
          ``disk_merge`` dropped VM snapshots that did not include the merged disk. They now stay.
        - >-
          A file that replaced another one inherited libvirt's count of the old file's users.
        - >-
          After the block job of a live merge had ended, the reported progress stayed below 100%.
  1.1.0:
    objects:
      role:
        - name: disk_merge
          description: Merge the overlays of VMs' disks, whether the VMs run or not
          namespace: null
    changes:
      release_summary: >-
        This release merges and grows the disks of running VMs. It also refuses many tasks that could harm an image
        which they did not name.
      breaking_changes:
        - >-
          Merge journals now have version 2, which earlier releases refuse. If several controllers share storage,
          upgrade all of them before one has to finish a merge that another began. Journals of version 1 can still be
          finished.
        - >-
          The playbook ``merge_snapshots`` now runs the new role ``disk_merge``, which merges under running guests by
          default. If you use the ``cold_merge_*`` variables, it behaves as before.
        - >-
          More tasks fail with ``has_dependents``, because the search for dependents is wider. It now covers two levels
          of subfolders, ``allowed_paths``, hard links, symbolic links and the descriptors of extent files. Run your
          playbooks with ``--check`` first. If you mean to give up a dependent, set ``ignore_dependents``.
        - >-
          A file that the task cannot read now counts as a dependent. Make it readable, or set ``ignore_unreadable``.
        - >-
          The default base of a merge is now above any layer that is write-protected or has hard links. Such a merge
          used to be refused, or to harm the other link. It now merges fewer layers, and says why in ``msg``.
        - >-
          A task that writes fails with ``not_allowed`` if the file's name or data contradict its detected format.
          Archives, compressed files, OVF descriptors and web pages are no longer treated as raw disks. In both cases,
          set ``format`` to go ahead.
        - >-
          A merge whose ``path`` does not exist now fails with ``not_found`` if the named base still has an overlay. It
          used to report that the merge was finished. Check the spelling of ``path``.
        - >-
          A VHD that Azure made is now read at its full size, as in qemu 10. An earlier release may have made a copy
          that is too short. ``image_convert`` treats such a copy as different, and replaces it only with ``force``.
        - >-
          If a merge, commit or rebase of an earlier release lost a part of a bitmap, incremental backups from that
          bitmap can miss data. Take a full backup of such disks.
        - >-
          A libvirt URI that leads to another host is refused. Run the task on that host instead.
        - >-
          A new qcow2 overlay on a differencing VHD or VHDX is refused, because qemu cannot read such a chain. Convert
          the backing file first.
        - >-
          In check mode, the roles' tables now say "would merge" and "would resize". Update any program that reads them.
      major_changes:
        - >-
          ``disk_merge`` and ``disk_resize`` work under a running or paused guest with ``if_running: live``.
          ``disk_merge`` has the new options ``max_pause``, ``deadline``, ``all_domains`` and ``exclude``, and the new
          error code ``not_converging``.
      minor_changes:
        - >-
          Every module that searches for dependents has the new options ``search_paths`` and ``ignore_unreadable``.
          ``image_rebase`` also has ``ignore_dependents``.
        - >-
          ``image_merge`` has the new results ``bitmaps_dropped`` and ``msg``. ``disk_merge`` has
          ``checkpoints_removed`` and ``vanished``.
        - >-
          ``image_check`` checks every layer and link with ``chain: true``. Without that option, it warns if the backing
          file is missing.
        - >-
          New images take the option ``nocow``. You can create overlays with extended L2 entries and preallocated
          metadata, as Proxmox does.
        - >-
          A merge keeps the VM snapshot whose state the base holds afterwards. So ``keep: N`` leaves N VM snapshots to
          which you can revert.
        - >-
          The backing file names of VMDK, VHD and VHDX match in any letter case.
        - >-
          ``backing_file`` expands a leading ``~``.
        - >-
          A streamOptimized VMDK can hold up to 16 TiB.
        - >-
          Images can be created on shares that refuse chmod.
        - >-
          Tasks warn about a size below 1 MiB that has no unit, a misleading file name, an overlay that is smaller than
          its backing file, lost 4096-byte sectors, and an ambiguous name of an internal snapshot.
        - >-
          Tasks also warn about data that more users can read after a merge, stale VM snapshots, checkpoints that a
          resize breaks, and overlays on a base that a VM is going to write to.
        - >-
          Each phase, each deletion, and each call that changes libvirt or LVM leaves a line in the managed host's log.
      bugfixes:
        - >-
          A task could harm an image that it did not name. That happened through a hard link, from a subfolder, behind a
          ``file:`` or ``json:`` name, or to the descriptor of an extent file. Such tasks now fail with
          ``has_dependents``, and so does one that would leave a symbolic link dangling. The search is repeated before
          anything is deleted.
        - >-
          A merge could rewrite the base and then fail to delete a layer with ``chattr +i`` or ``+a``. It is now refused
          before the first write.
        - >-
          A new backing file name could break a symbolic link through which the VM opened its disk, as in OpenNebula's
          layout.
        - >-
          The half-merged layers of an interrupted merge could be converted, or given an overlay. They are now reported
          as ``illegal``, and such tasks are refused.
        - >-
          If a merge, commit or rebase lost a part of a bitmap, the bitmap stayed in the remaining overlays, and the
          next incremental backup missed data. The bitmap is now removed from those overlays, and its checkpoint is
          dropped first.
        - >-
          ``if_running: restart`` could restart a domain on other disks than it was running or saved with. Such a domain
          is now skipped, and so is one with a block job, a backup or a migration under way.
        - >-
          After an interrupted merge, you could revert to a VM snapshot of the half-merged base. A merge now drops the
          affected VM snapshots before its first write.
        - >-
          ``disk_merge`` now takes layers out of libvirt's XML if a merge by path has deleted them.
        - >-
          A domain whose template was in another folder stopped every merge on the host. A merge could also fail if
          another domain deleted a VM snapshot at the same time.
        - >-
          Calls of ``virsh`` and ``lvm`` now have a time limit.
        - >-
          A file beside a VMDK, VHD or VHDX overlay could be used in place of the backing file of the same name. It is
          now used only if the recorded path leads nowhere.
        - >-
          A VHD or VHDX overlay with an absolute ``backing_file`` now gets a correct relative locator.
        - >-
          An internal snapshot is now converted and measured at its own size.
        - >-
          A copy in the same format now keeps the virtual hardware that the task does not set.
        - >-
          Preallocated clusters with extended L2 entries were committed as data.
        - >-
          A raw file whose length is not a whole number of sectors can now be grown to the end of its last sector.
        - >-
          ``attributes: +C`` now works on btrfs, and ``attributes`` is idempotent. ``force`` keeps flags and extended
          attributes.
        - >-
          If a task was killed and the power failed during the next one, files that the first had renamed or deleted
          could come back.
        - >-
          Hidden files that a power failure had left made ``image_create`` and ``image_convert`` fail.
        - >-
          A failed write to a new volume of a repository was reported as ``in_use``.
        - >-
          A power failure while a raw disk grew with ``preallocation: full`` could leave it at a size in between.
  1.0.2:
    changes:
      breaking_changes:
        - >-
          A resize is now refused if it would make a raw disk look like a VHD, because the guest's data has a VHD footer
          at the new end. Later tasks used to treat such a disk as a VHD. Set ``format: raw`` to go ahead.
      minor_changes:
        - >-
          Long chains of VHDX and VHD open faster.
        - >-
          A chain of VMDKs that exceeds a limit is refused before its extent files are opened.
      bugfixes:
        - >-
          The search for dependents missed a qcow2 image that shares a data file with the one being changed, if that
          image's own backing file was missing. It also missed an image whose chain has a mismatched backing file above
          the one being changed.
        - >-
          A change could take an image past the limit for bitmaps, header extensions or parent locators, so that later
          tasks refused the image. Such a change is now refused beforehand.
        - >-
          A task on a VHDX failed with ``sandbox_failed`` if one of its backing file names contained a NUL.
  1.0.1:
    changes:
      breaking_changes:
        - >-
          The KVM sandbox now needs ``KVM_CAP_SYNC_REGS``. On a host without it, ``sandbox: auto`` uses seccomp.
      minor_changes:
        - >-
          Commits, merges and rebases decompress qcow2 clusters on up to three cores, each in its own sandbox.
        - >-
          Tasks start faster. They are also faster on scattered clusters, long chains and images of many TiB.
      bugfixes:
        - >-
          A repair, resize or commit lost the footer of an uncompressed VMDK extent whose header refers to one, and qemu
          could then not open it. Writing to such an extent is now refused.
        - >-
          On a host with libdeflate, some kinds of damage to a zlib cluster went unnoticed, although qemu refuses them.
          They now fail with ``corrupt``.
        - >-
          A new overlay, a repository snapshot, a rebase, a resize or a VMDK repair could take an image past a limit,
          such as 1,024 layers, so that later tasks refused the image. Such a change is now refused beforehand.
        - >-
          ``disk_merge`` by domain now reports a change if it has only reduced a volume.
        - >-
          The forecast of ``disk_merge`` now counts the data files of overlays in ``bytes_freed``.
        - >-
          ``image_create`` no longer suggests ``ignore_dependents``, an option that it does not have.
  1.0.0:
    changes:
      release_summary: >-
        The first release. It merges, resizes, creates, converts and checks raw, qcow2, VMDK, VHD and VHDX images, and
        parses them only inside a sandbox. It also merges the overlays of libvirt domains, and keeps named images in
        repositories.
    plugins:
      filter:
        - name: disk_table
          description: Show the results of disk_merge or disk_resize as a table
          namespace: null
    modules:
      - name: disk_merge
        description: Merge the overlays of a disk or a libvirt domain, and keep libvirt and LVM in step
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
        description: Shorten a chain of overlays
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
        description: Take, revert to, delete or prune the repository snapshots of an image
        namespace: ""
    objects:
      role:
        - name: cold_merge
          description: Merge the overlays of stopped VMs' disks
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
