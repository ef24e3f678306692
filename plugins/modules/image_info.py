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
  - Reports the format, sizes, internal snapshots, bitmaps and backing files of images. It can also compute a digest
    of each disk's content, and a map of where that content is stored.
  - It works on images that are in use, though what it reports may be a moment out of date. O(digest) and O(map) are
    the exceptions. With either, an image that something is writing to is refused with C(in_use).
options:
  paths:
    description:
      - Image files, block devices, or folders. A folder stands for every file directly in it.
      - If a file in a folder cannot be read, its entry has the error and the task goes on. If a file that is named
        here cannot be read, the task fails.
    type: list
    elements: path
    required: true
    aliases: [path]
  recurse:
    description:
      - Also describe the files in all subfolders of each folder. Symbolic links to folders are not followed.
      - A subfolder that cannot be listed gets an entry with its error.
    type: bool
    default: false
    version_added: 1.2.0
  backing_chain:
    description:
      - Whether to describe each image's backing files too.
      - O(digest) and O(map) read the whole chain in any case.
    type: bool
    default: true
  digest:
    description:
      - Give each image a RV(images[].digest) of the disk that a guest sees.
      - Two disks have the same digest if they have the same size and content, whatever their formats and chains.
      - This reads all of the disk's data, but skips unallocated ranges. The collection's C(docs/verifying.md) defines
        the digest.
    type: bool
    default: false
    version_added: 1.2.0
  map:
    description:
      - Give each image its RV(images[].extents), as C(qemu-img map) lists them.
      - One task returns at most 100,000 extents in all. An image that would pass that is refused with
        C(limit_exceeded).
    type: bool
    default: false
    version_added: 1.2.0
  max_cores:
    description:
      - The most processor cores that O(digest) may keep busy. By default, all that the task may run on, up to 32.
    type: int
    version_added: 1.2.0
seealso:
  - module: hermetic.disk.image_compare
"""

EXAMPLES = r"""
- name: Describe an image and its backing files
  hermetic.disk.image_info:
    path: /var/lib/libvirt/images/web1.qcow2
  register: disk

- name: Describe a whole pool
  hermetic.disk.image_info:
    paths: [/var/lib/libvirt/images]
  register: pool

- name: List the images that have more than two backing files
  ansible.builtin.debug:
    msg: "{{ pool.images | selectattr('chain.2', 'defined') | map(attribute='path') | list }}"

- name: Compute the digest of every template, also in subfolders
  hermetic.disk.image_info:
    path: /srv/templates
    recurse: true
    digest: true
  register: templates

- name: Find out which layer holds each part of a disk
  hermetic.disk.image_info:
    path: /var/lib/libvirt/images/web1.snap3
    map: true
  register: mapped
"""

RETURN = r"""
images:
  description:
    - One entry for each image, in the order given.
    - The files of a folder are sorted by name, and come before those of its subfolders.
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
      description: The name of its backing file, as the image records it, or null.
      type: str
    backing_format:
      description: The format of its backing file, as the image records it, or null.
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
      description: Whether the image was not closed cleanly, so that its metadata has to be brought up to date.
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
      description: Whether an unfinished merge has made this layer unsafe to use without the overlays above it.
      type: bool
    details:
      description: The settings that are specific to its format, with the names that C(qemu-img create -o) uses.
      type: dict
    chain:
      description: The layers below it, newest first, each with the fields above.
      type: list
      elements: dict
    digest:
      description: The digest of the disk's size and content.
      returned: with O(digest)
      type: str
      sample: disk1:c7d749204c32dbe9f0473bcf31cf834dfe81a6325765e395ee84e34e83258d39
      version_added: 1.2.0
    extents:
      description: The ranges of the disk, in order and without gaps. The fields are those of C(qemu-img map).
      returned: with O(map)
      type: list
      elements: dict
      version_added: 1.2.0
      contains:
        start:
          description: Where the range starts on the disk, in bytes.
          type: int
        length:
          description: Its length in bytes.
          type: int
        depth:
          description: The layer that it comes from. V(0) is the image itself, V(1) its backing file, and so on.
          type: int
        present:
          description: Whether that layer defines the range. If false, no layer does, and the range reads as zeros.
          type: bool
        zero:
          description: Whether the range is known to be zeros without reading it.
          type: bool
        data:
          description: Whether the layer stores data for the range. That data may happen to be zeros.
          type: bool
        compressed:
          description: Whether the data is stored compressed.
          type: bool
        offset:
          description: Where the data starts in the layer's file, or in its data file or extent file.
          returned: for data that is not compressed
          type: int
    error:
      description:
        - Why the image or its chain cannot be read. Other fields may then be missing.
        - Only an entry that was found in a folder can have this.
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
            "recurse": {"type": "bool", "default": False},
            "digest": {"type": "bool", "default": False},
            "map": {"type": "bool", "default": False},
            "max_cores": {"type": "int"},
            **STATE_OPTIONS,
        },
    )
    from ..module_utils._host.jobs import info

    module.run(info.run, info.read_options)


if __name__ == "__main__":
    main()
