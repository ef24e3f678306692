#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: image_snapshot
short_description: Take, delete or revert to an internal snapshot of a qcow2 image
version_added: 1.2.0
author: The hermetic.disk maintainers
extends_documentation_fragment:
  - hermetic.disk.image
  - hermetic.disk.image.writer
  - hermetic.disk.image.search
  - hermetic.disk.image.dependents
  - hermetic.disk.image.state
  - hermetic.disk.image.mover
description:
  - Manages the snapshots that a qcow2 image holds inside its own file, as C(qemu-img snapshot) does. The image must not
    be in use. For the VM snapshots of a libvirt domain, use M(hermetic.disk.domain_snapshot).
  - Each change takes effect in one step. After a crash the image is as before or as after.
  - Images with LUKS need no key. An image with an external data file cannot have internal snapshots.
  - The collection's C(docs/editing.md) has the details.
options:
  path:
    description: The qcow2 image, as a file or a block device.
    type: path
    required: true
  name:
    description:
      - The name of the internal snapshot. A new name can have up to 255 bytes.
      - Unlike in qemu-img, a name is never taken for an id.
    type: str
    required: true
  state:
    description:
      - V(present) takes the snapshot, unless the image has one of that name.
      - V(absent) deletes it, and gives the space that only it used back to the filesystem.
      - V(reverted) gives the disk the content and the size that it had in the snapshot. All snapshots stay. Enabled
        bitmaps record what the revert changes. Any VM state in the snapshot is not restored.
    type: str
    choices: [present, absent, reverted]
    default: present
  discard_data:
    description:
      - Let a revert throw away what the disk holds now. Without it, O(state=reverted) fails with C(would_lose_data) if
        the disk has changed since the snapshot.
    type: bool
    default: false
  id:
    description:
      - Chooses among several snapshots that have the same O(name), which qemu-img allows. Without it, deleting or
        reverting to such a name fails.
    type: str
"""

EXAMPLES = r"""
- name: Take an internal snapshot before an upgrade
  hermetic.disk.image_snapshot:
    path: /var/lib/libvirt/images/mail.qcow2
    name: before-upgrade

- name: Go back to the fresh installation
  hermetic.disk.image_snapshot:
    path: /var/lib/libvirt/images/mail.qcow2
    name: installed
    state: reverted
    discard_data: true

- name: Delete an internal snapshot
  hermetic.disk.image_snapshot:
    path: /var/lib/libvirt/images/mail.qcow2
    name: installed
    state: absent
"""

RETURN = r"""
snapshots:
  description:
    - The internal snapshots that the image has now, in the order of its table.
    - M(hermetic.disk.image_info) also returns their dates.
  returned: success
  type: list
  elements: dict
  contains:
    id:
      description: Its id.
      type: str
      sample: "1"
    name:
      description: Its name.
      type: str
      sample: before-upgrade
    virtual_size:
      description: The size of the disk in the snapshot.
      type: int
      sample: 10737418240
    vm_state_size:
      description: The size of the VM state that qemu saved with it, or 0.
      type: int
      sample: 0
virtual_size:
  description: The size that a guest sees now.
  returned: success
  type: int
  sample: 10737418240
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
            "name": {"type": "str", "required": True},
            "state": {"type": "str", "default": "present", "choices": ["present", "absent", "reverted"]},
            "discard_data": {"type": "bool", "default": False},
            "id": {"type": "str"},
            **DEPENDENTS_OPTIONS,
            **MOVER_OPTIONS,
        }
    )
    from ..module_utils._host.jobs import snapshot

    module.run(snapshot.run, snapshot.read_options)


if __name__ == "__main__":
    main()
