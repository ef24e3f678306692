#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: image_resize
short_description: Grow or shrink a disk image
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
  - Sets the size that a guest sees. The task does not touch partitions and filesystems inside the disk.
  - The added space always reads as zeros, even if the image or its backing file had data there.
  - Internal snapshots keep their own size and content. Bitmaps are resized with the disk.
  - A qcow2 image with LUKS can grow without its key. The task fails with C(unsupported) if it would have to shrink such
    an image, preallocate it, or write to its data clusters.
options:
  path:
    description: The image file or block device.
    type: path
    required: true
  size:
    description:
      - The size that the disk should have, in bytes or with a unit. It is rounded up to a whole sector of the image.
      - V(10G), V(10 GiB) and V(1.5T) are powers of 1024. V(10GB) is ambiguous, and is refused.
      - V(+1G) and V(-1G) are relative, so they change the image on every run. Quote a number such as V("+1024"), or
        YAML drops the sign.
    type: raw
  min_size:
    description: Instead of O(size), grow to this size if the image is smaller, and otherwise leave it alone.
    type: raw
  shrink:
    description:
      - Allow O(size) to be less than the present size. The space that this frees goes back to the filesystem.
      - If the size is right already, this also frees what an interrupted shrink left behind.
    type: bool
    default: false
  discard_data:
    description: Allow a shrink to cut off data that is not zeros.
    type: bool
    default: false
  preallocation:
    description:
      - How to allocate the added space. This has no effect unless the image grows.
      - V(off) allocates nothing. V(metadata) writes the tables but reserves no space, and is not for raw. V(falloc)
        reserves the space. V(full) writes zeros.
    type: raw
    default: "off"
"""

EXAMPLES = r"""
- name: Make a disk at least 50 GiB
  hermetic.disk.image_resize:
    path: /var/lib/libvirt/images/web1.qcow2
    min_size: 50G

- name: Grow a raw disk and reserve the space
  hermetic.disk.image_resize:
    path: /var/lib/libvirt/images/db1.img
    format: raw
    size: 200G
    preallocation: falloc

- name: Shrink a disk, as long as only zeros are cut off
  hermetic.disk.image_resize:
    path: /var/lib/libvirt/images/web1.qcow2
    size: 40G
    shrink: true
"""

RETURN = r"""
format:
  description: The image's format.
  returned: success
  type: str
  sample: qcow2
action:
  description: V(grow), V(shrink) or V(noop).
  returned: success
  type: str
  sample: grow
old_virtual_size:
  description: The size that a guest saw before.
  returned: success
  type: int
  sample: 10737418240
new_virtual_size:
  description: The size that a guest sees now.
  returned: success
  type: int
  sample: 53687091200
old_file_size:
  description: The length of the file before.
  returned: success
  type: int
  sample: 196768
new_file_size:
  description: The length of the file now.
  returned: success
  type: int
  sample: 197408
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
            "size": {"type": "raw"},
            "min_size": {"type": "raw"},
            "shrink": {"type": "bool", "default": False},
            "discard_data": {"type": "bool", "default": False},
            "preallocation": {"type": "raw", "default": "off"},
            **DEPENDENTS_OPTIONS,
            **MOVER_OPTIONS,
        },
        mutually_exclusive=[("size", "min_size")],
        required_one_of=[("size", "min_size")],
    )
    from ..module_utils._host.jobs import resize

    module.run(resize.run, resize.read_options)


if __name__ == "__main__":
    main()
