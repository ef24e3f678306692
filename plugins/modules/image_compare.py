#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: image_compare
short_description: Tell whether two disk images have the same content
version_added: 1.2.0
author: The hermetic.disk maintainers
extends_documentation_fragment:
  - hermetic.disk.image
  - hermetic.disk.image.reader
description:
  - Compares what a guest sees through two images, as C(qemu-img compare) does. Their formats and backing chains may
    differ. Internal snapshots and bitmaps are not compared.
  - A difference does not fail the task. To make it fail, use C(failed_when) with RV(identical).
  - Disks of different sizes are identical if the rest of the larger one is all zeros. The task then warns.
  - Only data is read. Unallocated ranges are skipped, and so is data that both disks take from the same backing file.
  - The task fails with C(in_use) while something writes to either image.
options:
  path:
    description: One image file or block device. O(format) is about this image.
    type: path
    required: true
  other:
    description: The image to compare it with. For its chain, a relative entry of O(allowed_paths) starts at its folder.
    type: path
    required: true
  other_format:
    description: The format of O(other). It takes the same values as O(format), and is detected when omitted.
    type: str
  max_cores:
    description: The most processor cores to keep busy. By default, all that the task may run on, up to 32.
    type: int
seealso:
  - module: hermetic.disk.image_info
    description: Its option C(digest) lets you compare images that are on different hosts.
"""

EXAMPLES = r"""
- name: Fail unless the copy has the content of the template
  hermetic.disk.image_compare:
    path: /srv/templates/debian.qcow2
    other: /srv/golden/debian.qcow2
  register: copy
  failed_when: copy is failed or not copy.identical

- name: Find the first sector that has changed since the oldest layer
  hermetic.disk.image_compare:
    path: /var/lib/libvirt/images/web1.snap3
    other: /var/lib/libvirt/images/web1.qcow2
  register: changes
"""

RETURN = r"""
identical:
  description: Whether both disks have the same content.
  returned: success
  type: bool
  sample: false
first_difference:
  description: The offset in bytes of the first 512-byte sector that differs. Null if the disks are identical.
  returned: success
  type: int
  sample: 65536
virtual_size:
  description: The size of the disk in O(path), in bytes.
  returned: success
  type: int
  sample: 21474836480
other_virtual_size:
  description: The size of the disk in O(other), in bytes.
  returned: success
  type: int
  sample: 21474836480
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
            "path": {"type": "path", "required": True},
            "other": {"type": "path", "required": True},
            "other_format": {"type": "str"},
            "max_cores": {"type": "int"},
        },
    )
    from ..module_utils._host.jobs import compare

    module.run(compare.run, compare.read_options)


if __name__ == "__main__":
    main()
