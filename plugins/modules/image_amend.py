#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: image_amend
short_description: Change the version or the refcount options of a qcow2 image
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
  - Changes options of an existing image in place, as C(qemu-img amend) does. The disk and its internal snapshots read
    the same afterwards. The image must not be in use.
  - All options take effect in one step. After a crash the image is as before or as after.
  - Images with LUKS need no key, except to downgrade an overlay that has zero clusters.
  - The collection's C(docs/editing.md) lists what rules out compat 0.10.
options:
  path:
    description: The qcow2 image, as a file or a block device.
    type: path
    required: true
  options:
    description:
      - The options to have, by their names in qemu-img. Those that you leave out stay as they are.
      - C(compat) is V(1.1) or V(0.10). A downgrade to V(0.10) turns lazy refcounts off, and needs refcounts of 16 bits.
        It fails if the image has bitmaps, which qemu-img would drop.
      - C(lazy_refcounts) is V(true) or V(false).
      - C(refcount_bits) is a power of two from V(1) to V(64). It limits how many internal snapshots can share a
        cluster. A width that is too small for the image fails with C(limit_exceeded).
    type: dict
    required: true
"""

EXAMPLES = r"""
- name: Upgrade an old image, so that it can hold bitmaps
  hermetic.disk.image_amend:
    path: /var/lib/libvirt/images/old.qcow2
    options:
      compat: "1.1"

- name: Turn lazy refcounts on
  hermetic.disk.image_amend:
    path: /var/lib/libvirt/images/mail.qcow2
    options:
      lazy_refcounts: true

- name: Downgrade an image for a program that reads only version 2
  hermetic.disk.image_amend:
    path: /srv/templates/debian.qcow2
    options:
      compat: "0.10"
      refcount_bits: 16
"""

RETURN = r"""
options:
  description: The options that the image has now.
  returned: success
  type: dict
  contains:
    compat:
      description: V(1.1) or V(0.10).
      type: str
      sample: "1.1"
    lazy_refcounts:
      description: Whether qemu may put off writing refcounts.
      type: bool
      sample: false
    refcount_bits:
      description: The width of a refcount.
      type: int
      sample: 16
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
            "options": {"type": "dict", "required": True},
            **DEPENDENTS_OPTIONS,
            **MOVER_OPTIONS,
        }
    )
    from ..module_utils._host.jobs import amend

    module.run(amend.run, amend.read_options)


if __name__ == "__main__":
    main()
