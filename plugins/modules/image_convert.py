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
  - hermetic.disk.formats
description:
  - Writes what a guest sees through O(path) into a new image that has no backing file. Internal snapshots and bitmaps
    are not copied.
  - Zeros are left unallocated. The result is never larger than M(hermetic.disk.image_measure) predicts.
  - The source may be compressed with xz, gzip, zstd or bzip2, or lie in an OVA, a tar archive or an OVF folder.
  - If O(dest) exists, the task reads both images. It changes nothing if O(dest) already has the source's content,
    the O(target_format) and the O(target_options). A VM changes the content of its disk, so set O(if_exists=keep)
    for such a O(dest).
  - The source is only read. The task fails with C(in_use) while something writes to it.
options:
  path:
    description:
      - The source. It is an image, a compressed image, an archive, an OVF descriptor, or a folder with one such
        descriptor.
      - For a compressed file or an archive, O(format) is the format of the disk inside.
      - With O(format=raw), the file is copied byte for byte and is not unpacked. To unpack a raw disk, also set
        O(member).
    type: path
    required: true
  dest:
    description:
      - The new image. It is a file in an existing folder, or a block device for V(raw) or V(qcow2).
      - To write to a block device that is not all zeros, set O(force).
      - To convert an image in place, make this the same as O(path) and set O(force). The image is then replaced in
        one step. No other file of the source's chain can be the destination.
    type: path
    required: true
  if_exists:
    description:
      - With V(compare), a O(dest) that exists must have the content of the source.
      - With V(keep), a O(dest) that exists keeps its content, and the source need not exist. Its VM may be running,
        unless the disk has to grow.
      - A block device counts as absent if it is all zeros, or if a conversion to it was interrupted.
    type: str
    choices: [compare, keep]
    default: compare
    version_added: 1.2.0
  min_size:
    description: Grow the disk to this size, such as V(40G), if it is smaller. This also grows a O(dest) that exists.
    type: raw
    version_added: 1.2.0
  align:
    description: Round the size of the disk up to a multiple of this, such as V(1M) for Azure.
    type: raw
    version_added: 1.2.0
  ignore_snapshots:
    description: Convert an image in place even if that loses its internal snapshots.
    type: bool
    default: false
    version_added: 1.2.0
  target_format:
    description:
      - One of V(raw), V(qcow2), V(vmdk), V(vhd) (or V(vpc)) and V(vhdx), in any letter case.
      - The name of O(dest) does not choose the format. The task warns if that name suggests another one.
    type: str
    default: qcow2
  target_options:
    description: Options of the target format, with the names that C(qemu-img create -o) uses. The notes list them.
    type: dict
  compress:
    description: Compress the clusters of a qcow2 image. A streamOptimized VMDK is compressed in any case.
    type: bool
    default: false
  snapshot:
    description:
      - Copy this internal snapshot of O(path), given by its id or name. The copy has the size that the disk had when
        the internal snapshot was taken.
      - If the value is the id of one internal snapshot and the name of another, the task goes by the id, and warns.
    type: str
  force:
    description:
      - Replace a O(dest) that differs from the source. Without this option, the task fails with C(would_lose_data).
      - If the old O(dest) is a VMDK, the extent files that are named after it are deleted too. No other file is
        replaced or deleted.
    type: bool
    default: false
  verify:
    description:
      - Read the new image back from storage, and compare it with the source before it gets the name O(dest).
      - A mismatch fails the task with C(corrupt). No file is replaced, and a block device stays marked as unfinished.
        The next run copies again.
      - If O(dest) exists already, the usual comparison reads it from storage and not from the page cache. With
        O(if_exists=keep), such a O(dest) is not compared.
      - The collection's C(docs/verifying.md) says what this covers.
    type: bool
    default: false
    version_added: 1.2.0
seealso:
  - module: hermetic.disk.image_measure
"""

EXAMPLES = r"""
- name: Flatten a chain into a compressed template, and read it back
  hermetic.disk.image_convert:
    path: /var/lib/libvirt/images/web1.snap3
    dest: /srv/templates/web.qcow2
    compress: true
    verify: true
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
  description: The names of the checks that the source has failed.
  returned: when O(untrusted) or O(max_size) refuses the source
  type: list
  elements: str
  sample: [backing_file, max_size]
  version_added: 1.2.0
verified:
  description:
    - Whether this run has read O(dest) back from storage, and found it equal to the source.
    - It is false without O(verify), and if the task has neither made O(dest) nor compared it with another image.
  returned: success
  type: bool
  sample: true
  version_added: 1.2.0
first_difference:
  description: The offset in bytes of the first sector that differs. Null if the result could not be read back at all.
  returned: when O(verify) finds a mismatch
  type: int
  sample: 65536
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
            "verify": {"type": "bool", "default": False},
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
