#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: image_create
short_description: Create an empty disk image or an overlay
version_added: 1.0.0
author: The hermetic.disk maintainers
extends_documentation_fragment:
  - hermetic.disk.image
  - hermetic.disk.image.maker
  - hermetic.disk.image.search
  - hermetic.disk.image.state
  - hermetic.disk.image.mover
  - hermetic.disk.formats
description:
  - Makes a raw, qcow2, VMDK, VHD or VHDX image. It reads as zeros, or as its backing file does.
  - An existing image is never overwritten. If it has the format, size, backing file and O(options) that the task gives,
    the task reports no change. That holds whatever data it has, and even while it is in use. Otherwise the task fails
    with C(would_lose_data).
options:
  path:
    description: The new image. Its folder must exist.
    type: path
    required: true
  size:
    description:
      - The size that a guest sees, in bytes or with a unit such as V(10G). It is rounded up to whole sectors.
      - The default is the size of O(backing_file). A smaller size hides the rest of the backing file, and the task
        warns.
    type: raw
  format:
    description: One of V(raw), V(qcow2), V(vmdk), V(vhd) (or V(vpc)) and V(vhdx), in any letter case.
    type: str
    default: qcow2
  options:
    description: Options of the format, under the names of C(qemu-img create -o). The notes list them.
    type: dict
  backing_file:
    description:
      - The backing file. Its name is recorded as you give it, so a relative name starts at the folder of O(path). A
        leading C(~) is expanded.
      - If it is in another folder, later tasks on the new image need that folder in O(allowed_paths).
      - The backing file of a qcow2 image can have any format. That of a VMDK, VHD or VHDX must have the same format as
        the new image.
    type: str
  backing_format:
    description:
      - The format of the backing file. If you leave it out, the task detects it. Always set it for a raw backing file.
      - It takes the values of O(format), and also V(vdi), V(qed) and V(parallels). It is always recorded in the new
        image.
    type: str
seealso:
  - module: hermetic.disk.image_convert
  - module: hermetic.disk.image_resize
"""

EXAMPLES = r"""
- name: Create a data disk
  hermetic.disk.image_create:
    path: /var/lib/libvirt/images/web1-data.qcow2
    size: 100G
    options:
      preallocation: metadata
    mode: "0600"

- name: Create a system disk on a template
  hermetic.disk.image_create:
    path: /var/lib/libvirt/images/web2.qcow2
    backing_file: /srv/templates/debian.qcow2
    backing_format: qcow2
    allowed_paths: [., /srv/templates]  # Every later task on web2.qcow2 needs this, to reach the template.
"""

RETURN = r"""
path:
  description: The image. The result has all the fields of an entry of M(hermetic.disk.image_info).
  returned: success
  type: str
  sample: /var/lib/libvirt/images/web2.qcow2
format:
  description: Its format.
  returned: success
  type: str
  sample: qcow2
virtual_size:
  description: The size that a guest sees, in bytes.
  returned: success
  type: int
  sample: 107374182400
file_size:
  description: The length of the file.
  returned: success
  type: int
  sample: 262144
disk_usage:
  description: The space that the file takes. In check mode this is an estimate, as it depends on the filesystem.
  returned: success
  type: int
  sample: 69632
chain:
  description: The layers below it, nearest first.
  returned: success
  type: list
  elements: dict
sandbox:
  description: The sandbox that parsed the images, V(kvm) or V(seccomp).
  returned: success
  type: str
  sample: kvm
"""

from ..module_utils._host.task.module import FILE_OPTIONS, MOVER_OPTIONS, SEARCH_OPTIONS, Module


def main() -> None:
    module = Module(
        {
            "path": {"type": "path", "required": True},
            "size": {"type": "raw"},
            "format": {"type": "str", "default": "qcow2"},
            "options": {"type": "dict"},
            "backing_file": {"type": "str"},
            "backing_format": {"type": "str"},
            **FILE_OPTIONS,
            **MOVER_OPTIONS,
            **SEARCH_OPTIONS,
        },
    )
    from ..module_utils._host.jobs import create

    module.run(create.run, create.read_options)


if __name__ == "__main__":
    main()
