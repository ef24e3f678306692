#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: disk_resize
short_description: Give a disk its declared size, by path or by libvirt domain and target
version_added: 1.0.0
author: The hermetic.disk maintainers
extends_documentation_fragment:
  - hermetic.disk.image
  - hermetic.disk.image.writer
  - hermetic.disk.image.search
  - hermetic.disk.image.dependents
  - hermetic.disk.image.state
  - hermetic.disk.image.mover
  - hermetic.disk.fleet
description:
  - Resizes a disk as M(hermetic.disk.image_resize) does. It can also find the disk through libvirt, grow it under a
    running guest, and extend a logical volume that is too small.
  - The size of a raw volume is rounded up to whole extents. Volumes are never reduced.
  - A qcow2 disk with LUKS can grow, but not shrink. Other encrypted disks are refused.
  - If anything else in libvirt uses the domain's disk, the task fails with C(has_dependents).
options:
  target:
    description: The disk of O(domain), such as V(vda).
    type: str
  size:
    description: The size that the disk should have, in bytes or with a unit such as V(10G). A relative size is refused.
    type: raw
  min_size:
    description: Instead of O(size), grow to this size if the disk is smaller, and otherwise leave it alone.
    type: raw
  shrink:
    description: Allow O(size) to be less than the present size.
    type: bool
    default: false
  discard_data:
    description: Allow a shrink to cut off data that is not zeros.
    type: bool
    default: false
  preallocation:
    description: How to allocate the added space. One of V(off), V(metadata), V(falloc) and V(full).
    type: raw
    default: "off"
seealso:
  - module: hermetic.disk.image_resize
"""

EXAMPLES = r"""
- name: Make a domain's first disk at least 50 GiB, with a shutdown if need be
  hermetic.disk.disk_resize:
    domain: web1
    target: vda
    min_size: 50G
    if_running: restart

- name: Grow a raw logical volume, with zeros in the new space
  hermetic.disk.disk_resize:
    path: /dev/vms/db1
    format: raw
    size: 200G
"""

RETURN = r"""
status:
  description: V(resized), V(unchanged) or V(skipped). The task also has the results of M(hermetic.disk.image_resize).
  returned: success
  type: str
  sample: resized
bytes_extended:
  description: The bytes by which the logical volume was extended.
  returned: success
  type: int
  sample: 0
live:
  description: Whether the disk was grown under the running guest.
  returned: success
  type: bool
  sample: false
  version_added: 1.1.0
restarted:
  description: Whether the domain was started again.
  returned: with O(domain)
  type: bool
  sample: false
disks:
  description: The same results as a list of one entry, which the filter P(hermetic.disk.disk_table#filter) shows.
  returned: success
  type: list
  elements: dict
sandbox:
  description: The sandbox that parsed the images, V(kvm) or V(seccomp).
  returned: success
  type: str
  sample: kvm
"""

from ..module_utils._fleet.arguments import FLEET_OPTIONS
from ..module_utils._host.task.module import DEPENDENTS_OPTIONS, MOVER_OPTIONS, Module


def main() -> None:
    module = Module(
        {
            "target": {"type": "str"},
            "size": {"type": "raw"},
            "min_size": {"type": "raw"},
            "shrink": {"type": "bool", "default": False},
            "discard_data": {"type": "bool", "default": False},
            "preallocation": {"type": "raw", "default": "off"},
            **FLEET_OPTIONS,
            **DEPENDENTS_OPTIONS,
            **MOVER_OPTIONS,
        },
        mutually_exclusive=[("size", "min_size"), ("domain", "path"), ("domain", "format")],
        required_one_of=[("size", "min_size"), ("path", "domain")],
        required_together=[("domain", "target")],
    )
    from ..module_utils._fleet.jobs import resize

    module.run(resize.run, resize.read_options)


if __name__ == "__main__":
    main()
