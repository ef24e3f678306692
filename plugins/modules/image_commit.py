#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: image_commit
short_description: Write an overlay's changes into its base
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
  - Copies the data of an overlay into a base further down its chain, along with that of any layers in between.
  - What a guest sees through the overlay never changes, not even during the task. If the task is interrupted, run it
    again.
  - If the overlay is larger than the base, the base grows. If it is smaller, the base keeps its size and the data
    beyond the overlay's end.
  - The base keeps its internal snapshots, and its enabled bitmaps record what was committed.
options:
  path:
    description: The overlay.
    type: path
    required: true
  base:
    description:
      - The layer to write to. The default is the overlay's backing file.
      - A relative path starts at the folder of O(path). The task writes to a base outside that folder only if you name
        it here.
    type: path
  overlay:
    description:
      - What happens to the overlay.
      - V(empty) removes its data, and makes the base its backing file.
      - V(keep) leaves it and its backing file name as they are. Only bytes that differ from the base are copied.
      - V(delete) deletes it. Name O(base) too, so that a second run reports no change.
    type: str
    choices: [empty, keep, delete]
    default: empty
seealso:
  - module: hermetic.disk.image_merge
"""

EXAMPLES = r"""
- name: Commit an overlay to its parent and go on using it
  hermetic.disk.image_commit:
    path: /var/lib/libvirt/images/web1.snap1

- name: Commit through several layers and delete the overlay
  hermetic.disk.image_commit:
    path: /var/lib/libvirt/images/web1.snap3
    base: /var/lib/libvirt/images/web1.qcow2
    overlay: delete
"""

RETURN = r"""
base:
  description: The layer that was written to.
  returned: success
  type: str
  sample: /var/lib/libvirt/images/web1.qcow2
bytes_committed:
  description: The bytes of data that went into the base.
  returned: success
  type: int
  sample: 1048576
bytes_zeroed:
  description: The bytes that the layers above the base had marked as zeros.
  returned: success
  type: int
  sample: 0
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
obsolete:
  description: The layers between the overlay and the base. They are not deleted, but no longer show their old content.
  returned: success
  type: list
  elements: str
  sample: ["/var/lib/libvirt/images/web1.snap1"]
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
            "base": {"type": "path"},
            "overlay": {"type": "str", "default": "empty", "choices": ["empty", "keep", "delete"]},
            **GUARD_OPTIONS,
            **MOVER_OPTIONS,
        },
    )
    from ..module_utils._host.jobs import commit

    module.run(commit.run, commit.read_options)


if __name__ == "__main__":
    main()
