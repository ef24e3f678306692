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
  - Checks one image, without its backing chain. For qcow2 the counts are those of C(qemu-img check).
  - It fails with C(corrupt) while corruptions remain. Leaks only waste space, and do not fail the task.
  - A repair never changes what a guest sees. An image with damage that it cannot mend is not written at all.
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
"""

EXAMPLES = r"""
- name: Check an image
  hermetic.disk.image_check:
    path: /var/lib/libvirt/images/web1.qcow2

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
sandbox:
  description: The sandbox that parsed the images, V(kvm) or V(seccomp).
  returned: success
  type: str
  sample: kvm
"""

from ..module_utils._host.jobs import check
from ..module_utils._host.module import STATE_OPTIONS, run


def main() -> None:
    run(
        check.run,
        {
            "path": {"type": "path", "required": True},
            "repair": {"type": "str", "default": "none", "choices": ["none", "leaks", "all"]},
            **STATE_OPTIONS,
        },
    )


if __name__ == "__main__":
    main()
