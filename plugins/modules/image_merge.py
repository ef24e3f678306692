#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: image_merge
short_description: Shorten a backing chain by merging its overlays
version_added: 1.0.0
author: The hermetic.disk maintainers
extends_documentation_fragment:
  - hermetic.disk.image
  - hermetic.disk.image.writer
  - hermetic.disk.image.search
  - hermetic.disk.image.dependents
  - hermetic.disk.image.guards
  - hermetic.disk.image.state
  - hermetic.disk.image.mover
description:
  - Merges layers of a stopped VM's disk into a lower layer, the base. It then makes the base the backing file of the
    overlay above the merged layers, and deletes them.
  - What a guest sees through O(path) is the same before, after and at every moment between. If the task is
    interrupted, run it again, from any host that sees the storage. The VM may have run in the meantime.
  - Until the merge has finished, a small journal marks the base as illegal, and other tasks refuse to write to it.
  - The bitmaps of the merged layers are carried into the base, so that incremental backups go on. If a bitmap cannot
    be carried, the task also removes it from the layers above, and warns.
  - Block devices are never deleted. RV(obsolete) lists those that were merged. If O(path) is a block device, you must
    name the O(base).
options:
  path:
    description: The active layer, which is the one that the VM writes to.
    type: path
    required: true
  keep:
    description:
      - How many of the newest overlays to leave. All others go into the base. Without O(top), the default is V(1).
      - With V(0), O(path) itself is merged and deleted, and the VM must then use RV(active). Name the O(base) in that
        case. A second run then reports no change, as long as no overlay has the base as its backing file.
    type: int
  top:
    description:
      - Instead of O(keep), the newest layer to merge. It goes into its backing file.
      - If you also name a O(base), it goes into that, along with all layers between the two.
      - A relative path starts at the folder of O(path). If the file does not exist, nothing changes.
    type: path
  base:
    description:
      - The layer to merge into. A relative path starts at the folder of O(path).
      - With O(keep), the default is the lowest layer in the folder of O(path). If a layer is write-protected or has
        hard links, the default is the layer above that one.
      - The task writes to a base in another folder only if you name it here.
    type: path
  prune_bitmaps:
    description: Drop each bitmap of the base that is missing, disabled or marked as in use in the newest merged layer.
    type: bool
    default: false
  defer_delete:
    description:
      - Stop before the merged layers are deleted, and leave the journal in place. With O(keep=0), O(path) is left
        as an empty overlay, so that it and the base both show the whole disk.
      - To finish, point the VM at RV(active). Then run the task again with that as O(path), and without this option.
        That way the VM never points at a deleted file.
    type: bool
    default: false
  verify:
    description:
      - Read the merged data back from the base's storage, and compare it with the merged layers before any of them is
        unlinked or deleted.
      - A mismatch fails the task with C(corrupt). The merged layers stay, and the next run copies them again.
      - The collection's C(docs/verifying.md) says what this covers.
    type: bool
    default: false
    version_added: 1.2.0
seealso:
  - module: hermetic.disk.image_commit
"""

EXAMPLES = r"""
- name: Merge all overlays but the active layer
  hermetic.disk.image_merge:
    path: /var/lib/libvirt/images/web1.snap3

- name: Remove one layer from the middle of a chain, once its data has been read back
  hermetic.disk.image_merge:
    path: /var/lib/libvirt/images/web1.snap3
    top: /var/lib/libvirt/images/web1.snap2
    verify: true

- name: Merge everything into one overlay on a shared template
  hermetic.disk.image_merge:
    path: /var/lib/libvirt/images/web1.snap3
    base: /var/lib/libvirt/images/web1.qcow2
    keep: 0
    allowed_paths: [., /srv/templates]
"""

RETURN = r"""
msg:
  description: Why the task has left layers that you might have expected it to merge.
  returned: if the default base is not the lowest layer, or O(top) is not in the chain
  type: str
  sample: /images/debian.qcow2 and any layers below it stay, since it is protected from writing.
  version_added: 1.1.0
active:
  description: The layer that the VM must use from now on.
  returned: success
  type: str
  sample: /var/lib/libvirt/images/web1.snap3
chain_before:
  description: The chain as it was, newest first.
  returned: success
  type: list
  elements: str
  sample: ["/images/web1.snap2", "/images/web1.snap1", "/images/web1.qcow2"]
chain:
  description: The chain as it is now, newest first.
  returned: success
  type: list
  elements: str
  sample: ["/images/web1.snap2", "/images/web1.qcow2"]
removed:
  description: The layers that were merged and deleted.
  returned: success
  type: list
  elements: str
  sample: ["/images/web1.snap1"]
obsolete:
  description:
    - The layers that were merged but not deleted.
    - These are block devices, files in another folder that the task does not name, and all with O(defer_delete).
  returned: success
  type: list
  elements: str
  sample: []
bytes_committed:
  description: The bytes of data that went into the base.
  returned: success
  type: int
  sample: 1048576
bytes_freed:
  description: The space that the deleted files took.
  returned: success
  type: int
  sample: 1376256
bitmaps_dropped:
  description: The bitmaps that no incremental backup can use afterwards. They are removed from the layers above too.
  returned: success
  type: list
  elements: str
  sample: []
  version_added: 1.1.0
required_size:
  description: The length that the base needs. A C(no_space) failure has it too.
  returned: success
  type: int
  sample: 2097152
verified:
  description:
    - Whether this run has read the merged data back, and found all of it equal.
    - It is false without O(verify), in check mode, and if there was nothing to merge.
  returned: success
  type: bool
  sample: true
  version_added: 1.2.0
first_difference:
  description: The offset in bytes of the first sector that differs. Null if the result could not be read back at all.
  returned: when O(verify) finds a mismatch
  type: int
  sample: 65536
  version_added: 1.2.0
sandbox:
  description: The sandbox that parsed the images, V(kvm) or V(seccomp).
  returned: success
  type: str
  sample: kvm
"""

from ..module_utils._host.task.module import GUARD_OPTIONS, MOVER_OPTIONS, Module


def main() -> None:
    module = Module(
        {
            "path": {"type": "path", "required": True},
            "keep": {"type": "int"},
            "top": {"type": "path"},
            "base": {"type": "path"},
            "prune_bitmaps": {"type": "bool", "default": False},
            "defer_delete": {"type": "bool", "default": False},
            "verify": {"type": "bool", "default": False},
            **GUARD_OPTIONS,
            **MOVER_OPTIONS,
        },
        mutually_exclusive=[("keep", "top")],
    )
    from ..module_utils._host.jobs import merge

    module.run(merge.run, merge.read_options)


if __name__ == "__main__":
    main()
