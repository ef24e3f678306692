#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: image_merge
short_description: Shorten a chain of snapshots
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
  - Merges layers of a stopped VM's disk into a base, links the layer above them to that base, and deletes them.
  - What a guest sees through O(path) is the same before, after and at every moment between. If the task is
    interrupted, run it again, from any host that sees the storage. The VM may have run in the meantime.
  - Until the merge has finished, a small journal marks the base as illegal, and other tasks refuse to write to it.
  - Valid bitmaps of the merged layers are carried into the base, so that incremental backups go on. One that cannot
    be is removed from the layers above as well, and a warning names it.
  - Block devices are never deleted, but reported in RV(obsolete). If O(path) is one, O(base) must be named.
options:
  path:
    description: The layer that the VM uses.
    type: path
    required: true
  keep:
    description:
      - How many of the newest overlays to leave. All others go into the base. Without O(top), the default is V(1).
      - With V(0), O(path) itself is merged and the VM must then use RV(active). A second run is unchanged if O(base)
        is named, and no overlay rests on it.
    type: int
  top:
    description:
      - Instead of O(keep), remove this layer, into its parent or into O(base). Layers between the two go as well.
      - A relative path starts at the folder of O(path). If the file does not exist, nothing changes.
    type: path
  base:
    description:
      - The layer to merge into. With O(keep), the default is the lowest layer in the folder of O(path) that lies above
        all layers that are write-protected or have hard links.
      - A base outside that folder is written only when it is named here. A relative path starts at that folder.
    type: path
  prune_bitmaps:
    description: Drop the bitmaps of the base that the newest merged layer lacks, or has disabled or in use.
    type: bool
    default: false
  defer_delete:
    description:
      - Stop before the merged layers are deleted, and leave the journal in place. With O(keep=0), O(path) is left
        empty, so that it and the base both show the whole disk.
      - Point the VM at RV(active), then run the task with that as O(path) and without this option. That way the VM
        never points at a deleted file.
    type: bool
    default: false
seealso:
  - module: hermetic.disk.image_commit
"""

EXAMPLES = r"""
- name: Merge all snapshots but the active layer
  hermetic.disk.image_merge:
    path: /var/lib/libvirt/images/web1.snap3

- name: Remove one snapshot from the middle of a chain
  hermetic.disk.image_merge:
    path: /var/lib/libvirt/images/web1.snap3
    top: /var/lib/libvirt/images/web1.snap2

- name: Merge everything into one file that rests on a shared template
  hermetic.disk.image_merge:
    path: /var/lib/libvirt/images/web1.snap3
    base: /var/lib/libvirt/images/web1.qcow2
    keep: 0
    allowed_paths: [., /srv/templates]
"""

RETURN = r"""
msg:
  description: Why layers stay that the task might be expected to merge.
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
  description: The layers that were merged but not deleted, being devices, deferred, or unnamed and elsewhere.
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
            **GUARD_OPTIONS,
            **MOVER_OPTIONS,
        },
        mutually_exclusive=[("keep", "top")],
    )
    from ..module_utils._host.jobs import merge

    module.run(merge.run, merge.read_options)


if __name__ == "__main__":
    main()
