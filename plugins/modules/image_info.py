#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: image_info
short_description: Describe disk images and their backing chains
version_added: 1.0.0
author: The hermetic.disk maintainers
extends_documentation_fragment:
  - hermetic.disk.image
  - hermetic.disk.image.reader
  - hermetic.disk.image.state
description:
  - Reports the format, sizes, snapshots, bitmaps and ancestors of images.
  - It takes no locks, so it works on images in use. What it says about those may be a moment out of date.
options:
  paths:
    description:
      - Image files, block devices, or folders.
      - A folder stands for every file directly in it. One that cannot be read gets an entry with its error, whereas
        a file that is named here fails the task.
    type: list
    elements: path
    required: true
    aliases: [path]
  backing_chain:
    description: Whether to open and describe each image's ancestors too.
    type: bool
    default: true
"""

EXAMPLES = r"""
- name: Describe a disk and its ancestors
  hermetic.disk.image_info:
    path: /var/lib/libvirt/images/web1.qcow2
  register: disk

- name: Describe a whole pool
  hermetic.disk.image_info:
    paths: [/var/lib/libvirt/images]
  register: pool

- name: List the images that have more than two ancestors
  ansible.builtin.debug:
    msg: "{{ pool.images | selectattr('chain.2', 'defined') | map(attribute='path') | list }}"
"""

RETURN = r"""
images:
  description: One entry for each image, in the order given. The files of a folder are sorted by name.
  returned: success
  type: list
  elements: dict
  contains:
    path:
      description: The image's path.
      type: str
    format:
      description: Its format.
      type: str
    subformat:
      description: The variant of the format, such as V(v2) or V(v3) for qcow2. Null for raw and QED.
      type: str
    virtual_size:
      description: The size that a guest sees, in bytes.
      type: int
    file_size:
      description: The length of the file or device.
      type: int
    disk_usage:
      description: The space that the file takes.
      type: int
    cluster_size:
      description: The unit of allocation. Null for raw.
      type: int
    backing_file:
      description: The name of the parent as it is recorded, or null.
      type: str
    backing_format:
      description: The recorded format of the parent, or null.
      type: str
    snapshots:
      description: Internal snapshots, each with C(id), C(name), C(virtual_size), C(vm_state_size) and C(date).
      type: list
      elements: dict
    bitmaps:
      description: Persistent bitmaps, each with C(name), C(granularity), C(enabled) and C(in_use).
      type: list
      elements: dict
    dirty:
      description: Whether its last writer left metadata to be brought up to date.
      type: bool
    corrupt:
      description: Whether it is marked as corrupt.
      type: bool
    encrypted:
      description: Whether it is encrypted. For qcow2, C(details.encryption) is V(luks) or V(aes).
      type: bool
    in_use:
      description: Whether another process holds one of qemu's locks on it.
      type: bool
    illegal:
      description: Whether it is the base of an unfinished merge, and so is of use only through its overlays.
      type: bool
    details:
      description: What only this format has, under the names of C(qemu-img create -o).
      type: dict
    chain:
      description: Its ancestors, nearest first, each with the fields above.
      type: list
      elements: dict
    error:
      description: Only in a folder, why the image or its chain cannot be read. Other fields may then be missing.
      type: str
    error_code:
      description: The code of that error.
      type: str
sandbox:
  description: The sandbox that parsed the images, V(kvm) or V(seccomp).
  returned: success
  type: str
  sample: kvm
"""

from ..module_utils._host.task.module import STATE_OPTIONS, Module


def main() -> None:
    module = Module(
        {
            "paths": {"type": "list", "elements": "path", "required": True, "aliases": ["path"]},
            "backing_chain": {"type": "bool", "default": True},
            **STATE_OPTIONS,
        },
    )
    from ..module_utils._host.jobs import info

    module.run(info.run, info.read_options)


if __name__ == "__main__":
    main()
