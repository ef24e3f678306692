#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: image_compact
short_description: Give an image's unused space back to the filesystem, in place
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
  - In a qcow2 image, frees the clusters that are all zeros or equal to what the backing file shows. It then moves the
    end of the file into the gaps, and shortens the file.
  - In a raw image, punches holes where there are only zeros.
  - The guest sees no difference. Internal snapshots, bitmaps, overlays and the backing file stay as they are.
  - It needs no free space, and is safe to interrupt. Preallocated space is given back too.
  - An image that names no backing file is taken for a whole disk. If it is to get one later, as a pushed incremental
    backup does, attach that first. Otherwise its zeros no longer hide the backing file's data.
  - It does not look into the guest's filesystems. To free the space of deleted files, first run C(fstrim) in the guest,
    or fill its free space with zeros.
  - Encrypted images and other formats fail with C(unsupported). Repack those formats with
    M(hermetic.disk.image_convert).
options:
  path:
    description: The image file, or a block device with a qcow2 image.
    type: path
    required: true
"""

EXAMPLES = r"""
- name: Compact the disk of a stopped VM
  hermetic.disk.image_compact:
    path: /var/lib/libvirt/images/web1.snap3

- name: Make a raw disk sparse
  hermetic.disk.image_compact:
    path: /var/lib/libvirt/images/db1.img
    format: raw
"""

RETURN = r"""
format:
  description: The image's format.
  returned: success
  type: str
  sample: qcow2
bytes_freed:
  description:
    - The storage that was given back. A filesystem that compresses or shares blocks may gain less.
    - On a block device, it is by how much RV(image_end_offset) has fallen.
  returned: success
  type: int
  sample: 4294967296
old_file_size:
  description: The length of the file before.
  returned: success
  type: int
  sample: 12884901888
new_file_size:
  description: The length of the file now. That of a raw image or a block device never changes.
  returned: success
  type: int
  sample: 8589934592
image_end_offset:
  description: Where the image now ends in its file or device. A logical volume can be reduced to this size.
  returned: success
  type: int
  sample: 8589934592
sandbox:
  description: The sandbox that parsed the images, V(kvm) or V(seccomp).
  returned: success
  type: str
  sample: kvm
"""

from ..module_utils._host.task.module import DEPENDENTS_OPTIONS, MOVER_OPTIONS, Module


def main() -> None:
    module = Module({"path": {"type": "path", "required": True}, **DEPENDENTS_OPTIONS, **MOVER_OPTIONS})
    from ..module_utils._host.jobs import compact

    module.run(compact.run, compact.read_options)


if __name__ == "__main__":
    main()
