#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: image_bitmap
short_description: Add, remove, enable or disable a persistent bitmap of a qcow2 image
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
  - Manages the dirty bitmaps from which incremental backups are made, as C(qemu-img bitmap) does. The image must not be
    in use, and needs compat 1.1 to hold a bitmap.
  - Only the image at O(path) is changed. libvirt is not told, so delete a checkpoint through libvirt and not here.
  - If the backing file has a bitmap of the same name, a new bitmap continues it. All that the overlay holds is then
    marked as changed, so that a backup misses nothing.
  - Each change takes effect in one step. After a crash the image is as before or as after.
  - Images with LUKS need no key. The collection's C(docs/editing.md) has the details.
options:
  path:
    description: The qcow2 image, as a file or a block device.
    type: path
    required: true
  name:
    description: The name of the bitmap, of up to 1023 bytes.
    type: str
    required: true
  state:
    description:
      - V(present) adds the bitmap, unless the image has it. If it is flagged C(in-use), it has missed writes, and the
        task fails with C(corrupt).
      - V(absent) removes it, also if it is flagged C(in-use). That fails with C(has_dependents) if an overlay
        continues the bitmap.
    type: str
    choices: [present, absent]
    default: present
  enabled:
    description:
      - Whether the bitmap records writes. By default a new bitmap does, and an existing one stays as it is.
      - A bitmap that is enabled again lacks what was written while it was disabled. The task warns of that.
    type: bool
  granularity:
    description:
      - How much of the disk each bit stands for, such as V(64K). It is a power of two from V(512) to V(2G).
      - The default is the image's cluster size, but at least V(4K) and at most V(64K).
      - It cannot be changed. The task fails if the bitmap exists with another granularity.
    type: raw
"""

EXAMPLES = r"""
- name: Start to record changes for incremental backups
  hermetic.disk.image_bitmap:
    path: /var/lib/libvirt/images/mail.qcow2
    name: nightly
    granularity: 64K

- name: Stop a bitmap from recording
  hermetic.disk.image_bitmap:
    path: /var/lib/libvirt/images/mail.qcow2
    name: weekly
    enabled: false

- name: Remove a bitmap
  hermetic.disk.image_bitmap:
    path: /var/lib/libvirt/images/mail.qcow2
    name: weekly
    state: absent
"""

RETURN = r"""
bitmaps:
  description: The bitmaps that the image has now.
  returned: success
  type: list
  elements: dict
  contains:
    name:
      description: Its name.
      type: str
      sample: nightly
    granularity:
      description: The bytes that each bit stands for.
      type: int
      sample: 65536
    enabled:
      description: Whether it records writes.
      type: bool
      sample: true
    in_use:
      description: Whether qemu ended without saving it, so that it cannot be trusted.
      type: bool
      sample: false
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
            "state": {"type": "str", "default": "present", "choices": ["present", "absent"]},
            "enabled": {"type": "bool"},
            "granularity": {"type": "raw"},
            **DEPENDENTS_OPTIONS,
            **MOVER_OPTIONS,
        }
    )
    from ..module_utils._host.jobs import bitmap

    module.run(bitmap.run, bitmap.read_options)


if __name__ == "__main__":
    main()
