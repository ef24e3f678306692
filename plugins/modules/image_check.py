#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: image_check
short_description: Check a disk image's metadata, and repair it
version_added: 1.0.0
author: The hermetic.disk maintainers
extends_documentation_fragment:
  - hermetic.disk.image
  - hermetic.disk.image.writer
  - hermetic.disk.image.state
description:
  - Checks one image, or with O(chain) all its layers. For qcow2, the counts are those of C(qemu-img check).
  - The task fails with C(corrupt) if corruptions remain. Leaks only waste space, and do not fail it.
  - A raw image has no metadata to check, so it fails with C(unsupported). If a file has no image header, but its name
    or its tables suggest that it once had one, the task fails with C(corrupt).
  - A repair never changes what a guest sees. If the task cannot repair all of an image's damage, it writes nothing.
  - A qcow2 image with LUKS is checked and repaired without its key.
options:
  path:
    description: The image file or block device.
    type: path
    required: true
  repair:
    description:
      - V(leaks) frees clusters that nothing uses, provided that the image has no corruptions. It also brings the
        refcounts of a dirty image up to date.
      - V(all) also rebuilds wrong refcounts and flags, and then clears the image's corrupt mark.
    type: str
    choices: [none, leaks, all]
    default: none
  chain:
    description:
      - Also check every layer below O(path), and that each layer finds its backing file. Raw layers count as clean.
      - A broken link in the chain then fails the task with its own code, such as C(not_found). Without this option, it
        is only a warning.
      - The counts and problems are those of the whole chain. O(repair) still writes only to O(path), because other
        images may use the lower layers.
    type: bool
    default: false
    version_added: 1.1.0
"""

EXAMPLES = r"""
- name: Check an image
  hermetic.disk.image_check:
    path: /var/lib/libvirt/images/web1.qcow2

- name: Check a disk with all its layers
  hermetic.disk.image_check:
    path: /var/lib/libvirt/images/web1.snap3
    chain: true

- name: Free the space that a power failure has leaked
  hermetic.disk.image_check:
    path: /var/lib/libvirt/images/web1.qcow2
    repair: leaks
"""

RETURN = r"""
clean:
  description: Whether no problem is left.
  returned: success
  type: bool
  sample: true
corruptions:
  description: The corruptions that are left. A C(corrupt) failure has these results too.
  returned: success
  type: int
  sample: 0
leaks:
  description: The leaked clusters that are left.
  returned: success
  type: int
  sample: 0
corruptions_fixed:
  description: The corruptions that were repaired.
  returned: success
  type: int
  sample: 0
leaks_fixed:
  description: The leaked clusters that were freed.
  returned: success
  type: int
  sample: 3
image_end_offset:
  description: The end of the last cluster in use. A block device can be reduced to this.
  returned: success
  type: int
  sample: 262144
problems:
  description: The first hundred problems that are left.
  returned: success
  type: list
  elements: str
  sample: []
layers:
  description:
    - Each layer that could be reached, newest first, with its C(path), C(format), C(clean), C(corruptions), C(leaks),
      C(image_end_offset) and C(problems). A broken link is listed as a problem of the overlay.
    - The task also returns this if it fails because of what it has found.
  returned: when O(chain) is true
  type: list
  elements: dict
  version_added: 1.1.0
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
            "path": {"type": "path", "required": True},
            "repair": {"type": "str", "default": "none", "choices": ["none", "leaks", "all"]},
            "chain": {"type": "bool", "default": False},
            **STATE_OPTIONS,
        },
    )
    from ..module_utils._host.jobs import check

    module.run(check.run, check.read_options)


if __name__ == "__main__":
    main()
