#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: image_rebase
short_description: Give a qcow2 image another backing file, or none
version_added: 1.0.0
author: The hermetic.disk maintainers
extends_documentation_fragment:
  - hermetic.disk.image
  - hermetic.disk.image.writer
  - hermetic.disk.image.search
  - hermetic.disk.image.dependents
  - hermetic.disk.image.state
  - hermetic.disk.image.mover
description:
  - Gives an image another backing file. First it copies into the image any data that the guest sees now and would not
    see through the new backing file.
  - What a guest sees never changes, not even during the task.
  - The task writes only to the image itself. If you rebase onto a lower layer of the same chain, the data of the layers
    in between is copied up. Those layers are not deleted.
options:
  path:
    description: The image.
    type: path
    required: true
  backing_file:
    description:
      - The new backing file. Its name is recorded as you give it, so a relative name starts at the folder of O(path). A
        leading C(~) is expanded.
      - V("") leaves the image without a backing file.
    type: str
    required: true
  backing_format:
    description: The format of the new backing file. If you leave it out, the task detects it. It is always recorded.
    type: str
  unsafe:
    description:
      - Change only the recorded name, and copy no data. The guest then sees whatever the new backing file holds, so use
        this only for a backing file that was renamed or moved.
      - The old backing file need not exist. If you set O(backing_format), the new one need not exist either.
    type: bool
    default: false
  ignore_snapshots:
    description: Go ahead even if an internal snapshot of the image would read differently.
    type: bool
    default: false
seealso:
  - module: hermetic.disk.image_merge
"""

EXAMPLES = r"""
- name: Free a disk from its template
  hermetic.disk.image_rebase:
    path: /var/lib/libvirt/images/web1.qcow2
    backing_file: ""
    allowed_paths: [/srv/templates]

- name: Follow a template that has moved
  hermetic.disk.image_rebase:
    path: /var/lib/libvirt/images/web1.qcow2
    backing_file: /srv/golden/debian.qcow2
    backing_format: qcow2
    unsafe: true
"""

RETURN = r"""
old_backing_file:
  description: The name that was recorded before, or V("").
  returned: success
  type: str
  sample: /srv/templates/debian.qcow2
backing_file:
  description: The name that is recorded now, or V("").
  returned: success
  type: str
  sample: /srv/golden/debian.qcow2
backing_format:
  description: The format that is recorded now, or null.
  returned: success
  type: str
  sample: qcow2
bytes_copied:
  description: The bytes of data that went into the image.
  returned: success
  type: int
  sample: 1048576
sandbox:
  description: The sandbox that parsed the images, V(kvm) or V(seccomp).
  returned: success
  type: str
  sample: kvm
"""

from ..module_utils._host.task.module import DEPENDENTS_OPTIONS, MOVER_OPTIONS, Module


def main() -> None:
    module = Module(
        {
            "path": {"type": "path", "required": True},
            "backing_file": {"type": "str", "required": True},
            "backing_format": {"type": "str"},
            "unsafe": {"type": "bool", "default": False},
            "ignore_snapshots": {"type": "bool", "default": False},
            **DEPENDENTS_OPTIONS,
            **MOVER_OPTIONS,
        },
    )
    from ..module_utils._host.jobs import rebase

    module.run(rebase.run, rebase.read_options)


if __name__ == "__main__":
    main()
