#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: image_convert
short_description: Copy a disk image or a whole chain into one new image, in any format
version_added: 1.0.0
author: The hermetic.disk maintainers
extends_documentation_fragment:
  - hermetic.disk.image
  - hermetic.disk.source
  - hermetic.disk.image.maker
  - hermetic.disk.image.search
  - hermetic.disk.image.dependents
  - hermetic.disk.image.state
  - hermetic.disk.image.mover
description:
  - Writes what a guest sees through O(path) into an image that stands alone. Zeros are left unallocated, and the
    result is never larger than M(hermetic.disk.image_measure) predicts. Internal snapshots and bitmaps are not copied.
  - The source may be compressed with xz, gzip, zstd or bzip2, or lie in an OVA, a tar archive or an OVF folder.
  - A O(dest) that has the format, the content and the given O(target_options) is left unchanged. Finding that out
    reads both images. For the disk of a VM, set O(if_exists=keep).
  - The source is only read. The task fails with C(in_use) while something writes to it.
options:
  path:
    description:
      - The source, which is an image, a compressed image, an archive, an OVF descriptor or the folder of one.
      - For a packed source, O(format) is that of the disk inside. With O(format=raw) the file is copied as it lies,
        unless O(member) is set.
    type: path
    required: true
  dest:
    description:
      - The new image. It is a file in an existing folder, or a block device for V(raw) or V(qcow2).
      - A device needs O(force) unless all its bytes are zero.
      - With O(force) it may be O(path) itself, which is then replaced in one step. It is never another file of the
        source's chain.
    type: path
    required: true
  if_exists:
    description:
      - With V(compare), a O(dest) that exists must have the content of the source.
      - With V(keep), its content is left alone and the source need not exist. Its VM may be running, unless it has to
        grow. A device that is blank or half-written counts as absent.
    type: str
    choices: [compare, keep]
    default: compare
    version_added: 1.2.0
  min_size:
    description: Grow the disk to this size, such as V(40G), if it is smaller. A O(dest) that is kept grows too.
    type: raw
    version_added: 1.2.0
  align:
    description: Round the size of the disk up to a multiple of this, such as V(1M) for Azure.
    type: raw
    version_added: 1.2.0
  ignore_snapshots:
    description: Convert an image under its own name even if that loses its internal snapshots.
    type: bool
    default: false
    version_added: 1.2.0
  target_format:
    description:
      - One of V(raw), V(qcow2), V(vmdk), V(vhd) (or V(vpc)) and V(vhdx), in any letter case.
      - The name of O(dest) does not choose it. The task warns if that name suggests another format.
    type: str
    default: qcow2
  target_options:
    description: Options of that format, under the names of C(qemu-img create -o).
    type: dict
  compress:
    description: Compress the clusters of a qcow2 image. A streamOptimized VMDK is compressed in any case.
    type: bool
    default: false
  snapshot:
    description:
      - Copy this internal snapshot of O(path), given by id or name.
      - The disk has the size that it had when the snapshot was taken. An id beats a name, with a warning.
    type: str
  force:
    description:
      - Replace a O(dest) that differs. Without this the task fails with C(would_lose_data).
      - Extent files that are named after the old O(dest) go with it. No other file is replaced or deleted.
    type: bool
    default: false
seealso:
  - module: hermetic.disk.image_measure
"""

EXAMPLES = r"""
- name: Flatten a chain into a compressed template
  hermetic.disk.image_convert:
    path: /var/lib/libvirt/images/web1.snap3
    dest: /srv/templates/web.qcow2
    compress: true
    mode: "0444"

- name: Make a VM's disk from a cloud image, once
  hermetic.disk.image_convert:
    path: /srv/downloads/debian.raw.xz
    dest: /var/lib/libvirt/images/web2.qcow2
    if_exists: keep
    min_size: 40G

- name: Take in an upload
  hermetic.disk.image_convert:
    path: /srv/uploads/disk
    dest: /srv/templates/customer.qcow2
    format: vmdk
    untrusted: true
    max_size: 200G

- name: Make a disk for Azure
  hermetic.disk.image_convert:
    path: /srv/templates/debian.qcow2
    dest: /srv/templates/debian.vhd
    target_format: vhd
    target_options:
      subformat: fixed
    align: 1M
"""

RETURN = r"""
dest:
  description: The new image.
  returned: success
  type: str
  sample: /srv/templates/web.qcow2
bytes_copied:
  description: The bytes of the guest's data that went into it, before any compression.
  returned: success
  type: int
  sample: 1048576
file_size:
  description: The length of O(dest). The extent files of a VMDK are not counted.
  returned: success
  type: int
  sample: 1376256
failed_checks:
  description: The name of each check that O(untrusted) or O(max_size) has found the source to fail.
  returned: when it is refused for that
  type: list
  elements: str
  sample: [backing_file, max_size]
  version_added: 1.2.0
sandbox:
  description: The sandbox that parsed the images, V(kvm) or V(seccomp).
  returned: success
  type: str
  sample: kvm
"""

from ..module_utils._host.task.module import DEPENDENTS_OPTIONS, FILE_OPTIONS, MOVER_OPTIONS, SOURCE_OPTIONS, Module


def main() -> None:
    module = Module(
        {
            "path": {"type": "path", "required": True},
            "dest": {"type": "path", "required": True},
            "target_format": {"type": "str", "default": "qcow2"},
            "target_options": {"type": "dict"},
            "compress": {"type": "bool", "default": False},
            "snapshot": {"type": "str"},
            "force": {"type": "bool", "default": False},
            "if_exists": {"type": "str", "default": "compare", "choices": ["compare", "keep"]},
            "min_size": {"type": "raw"},
            "align": {"type": "raw"},
            "ignore_snapshots": {"type": "bool", "default": False},
            **SOURCE_OPTIONS,
            **FILE_OPTIONS,
            **DEPENDENTS_OPTIONS,
            **MOVER_OPTIONS,
        },
    )
    from ..module_utils._host.jobs import convert

    module.run(convert.run, convert.read_options)


if __name__ == "__main__":
    main()
