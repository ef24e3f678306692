#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: image_measure
short_description: Work out how much space a disk image needs
version_added: 1.0.0
author: The hermetic.disk maintainers
extends_documentation_fragment:
  - hermetic.disk.image
  - hermetic.disk.image.reader
  - hermetic.disk.formats
description:
  - Tells how large a new image would be. The image is either empty, or a copy of what a guest sees through O(path).
  - For raw and qcow2, the figures equal those of C(qemu-img measure). For the other formats they are upper limits.
  - The task counts what the source has allocated. It does not read the data to look for zeros.
  - A qcow2 source with LUKS needs no key. The figures are then those of an unencrypted copy.
  - The task fails with C(in_use) while something writes to the source.
options:
  path:
    description: The source image. Give either this or O(size).
    type: path
  size:
    description: The size of an empty disk, in bytes or with a unit such as V(10G) or V(1.5 TiB).
    type: raw
  target_format:
    description: The format of the new image, V(qcow2), V(raw), V(vmdk), V(vhd) or V(vhdx).
    type: str
    default: qcow2
  target_options:
    description:
      - Options of the new image, under the names of C(qemu-img create -o). The notes list them.
      - To measure an overlay, add C(backing_file), which every format but raw takes here. qcow2 and VMDK also take
        C(backing_fmt).
    type: dict
  snapshot:
    description:
      - Measure this internal snapshot of O(path), at the size that the disk had when it was taken.
      - Give its id or its name. If the value is the id of one and the name of another, the task uses the id and warns.
    type: str
"""

EXAMPLES = r"""
- name: Find the size of the volume that a flattened copy needs
  hermetic.disk.image_measure:
    path: /var/lib/libvirt/images/web1.qcow2
  register: copy

- name: Find the overhead of an empty terabyte with large clusters
  hermetic.disk.image_measure:
    size: 1T
    target_options:
      cluster_size: 2M
      extended_l2: true
"""

RETURN = r"""
required:
  description: The bytes that the new image needs, without bitmaps.
  returned: success
  type: int
  sample: 327680
fully_allocated:
  description: The bytes that it needs once the guest has written everywhere.
  returned: success
  type: int
  sample: 1074135040
bitmaps:
  description: The further bytes that the source's bitmaps need. 0 unless both images are qcow2 version 3.
  returned: success
  type: int
  sample: 0
virtual_size:
  description: The size that a guest sees.
  returned: success
  type: int
  sample: 1073741824
allocated_bytes:
  description: The bytes of the source that are data.
  returned: success
  type: int
  sample: 65536
sandbox:
  description: The sandbox that parsed the images, V(kvm) or V(seccomp).
  returned: success
  type: str
  sample: kvm
"""

from ..module_utils._host.task.module import Module


def main() -> None:
    module = Module(
        {
            "path": {"type": "path"},
            "size": {"type": "raw"},
            "target_format": {"type": "str", "default": "qcow2"},
            "target_options": {"type": "dict"},
            "snapshot": {"type": "str"},
        },
        mutually_exclusive=[("path", "size")],
        required_one_of=[("path", "size")],
    )
    from ..module_utils._host.jobs import measure

    module.run(measure.run, measure.read_options)


if __name__ == "__main__":
    main()
