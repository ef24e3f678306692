#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: disk_merge
short_description: Merge the snapshots of a disk or a libvirt domain, and keep libvirt and LVM in step
version_added: 1.0.0
author: The hermetic.disk maintainers
extends_documentation_fragment:
  - hermetic.disk.image
  - hermetic.disk.image.writer
  - hermetic.disk.image.search
  - hermetic.disk.image.dependents
  - hermetic.disk.image.guards
  - hermetic.disk.image.state
  - hermetic.disk.image.mover
  - hermetic.disk.fleet
description:
  - Does what M(hermetic.disk.image_merge) does, and extends or reduces a base that is a logical volume.
  - With O(domain) it does so for each of the domain's disks, above the highest layer that anything else in libvirt
    uses. It updates the domain's XML before it deletes a file. One disk's failure does not stop the others. If the
    task is interrupted, run it again.
  - The snapshots and checkpoints that the merge voids are dropped before the first write. The snapshot whose state
    the base then holds stays, so O(keep) is also the number of restore points that are left.
  - Layers that a merge by path has deleted are taken out of the domain's XML, and their snapshots are dropped.
  - With O(if_running=live), qemu does the copying under the running guest, and outside the sandbox.
  - With the keywords C(async) and C(poll), it shows its progress while Ansible polls, and also works in check mode.
options:
  all_domains:
    description: Instead of one O(domain), take every domain of the connection, one after the other.
    type: bool
    version_added: 1.1.0
  exclude:
    description: The names or UUIDs of the domains that O(all_domains) is to leave out.
    type: list
    elements: str
    version_added: 1.1.0
  max_pause:
    description:
      - The longest that a live merge may hold the guest at a time, in seconds or with a unit, as in V(500ms).
      - The guest is held only to switch it to the base, with O(keep=0). Below a quarter of a second it is never held,
        and a crash of the host during that switch can then damage its disk.
    type: raw
    default: 1
    version_added: 1.1.0
  deadline:
    description:
      - How long after the task's start a live merge gives up, in seconds or with a unit, as in V(2h). By default never.
      - It then fails with C(not_converging). The chain is sound, and a later run finishes the merge.
    type: raw
    version_added: 1.1.0
  targets:
    description:
      - The disks of O(domain) to merge, such as V(vda). By default all.
      - Read-only, shareable and network disks, and all that are not hard disks, are skipped and reported.
      - So are encrypted disks, except that qcow2 with LUKS is merged while its domain runs, with O(if_running=live).
    type: list
    elements: str
  keep:
    description: How many of the newest overlays to leave. Without O(top), the default is V(1).
    type: int
  top:
    description: With O(path), remove this one layer instead, as M(hermetic.disk.image_merge) does.
    type: path
  base:
    description:
      - The layer to merge into. With O(domain), O(targets) must name one disk.
      - The default is the lowest layer in the top's folder. For a domain it may also be the lowest in the top's volume
        group, and it lies above all layers that are shared or write-protected.
      - If a merge by path has deleted the domain's own overlay, naming the base with O(keep=0) points the domain at it.
    type: path
  prune_bitmaps:
    description: Drop the bitmaps of the base that the newest merged layer lacks, or has disabled or in use.
    type: bool
    default: false
  defer_delete:
    description: With O(path), stop before the merged layers are deleted, as M(hermetic.disk.image_merge) does.
    type: bool
    default: false
  lvm_reduce:
    description: Reduce a qcow2 base's logical volume to the end of the image, if the image's check is clean.
    type: bool
    default: false
  lvm_headroom:
    description:
      - The room to leave after the end of the image when a qcow2 base that the VM writes to is extended or reduced.
      - A VM pauses when its volume is full. So without this option such a base is never reduced, and extending it
        gives a warning. Set V(0) if something else extends volumes as they fill.
    type: raw
  lock_file:
    description:
      - Wait until no other task holds this file, which is made if it is missing.
      - With C(async) there is one by default for each inventory host and disk, so that a run waits for a job that has
        outlived its connection.
    type: path
seealso:
  - module: hermetic.disk.image_merge
"""

EXAMPLES = r"""
- name: Merge every snapshot of a domain, with a shutdown if need be, and show the progress
  hermetic.disk.disk_merge:
    domain: web1
    keep: 0
    if_running: restart
  async: 86400
  poll: 10

- name: Merge a chain of logical volumes, and give back what the base does not need
  hermetic.disk.disk_merge:
    path: /dev/vms/db1-snap2
    base: /dev/vms/db1
    allowed_paths: [/dev/vms/db1-snap1]
    lvm_reduce: true
"""

RETURN = r"""
disks:
  description:
    - One entry for each disk, which the filter P(hermetic.disk.disk_table#filter) shows.
    - Each also has the results of M(hermetic.disk.image_merge). With O(path), so does the task itself.
  returned: success, and when some disks of a domain fail
  type: list
  elements: dict
  contains:
    disk:
      description: The path, or the domain and target as in V(web1:vda).
      type: str
    status:
      description: V(merged), V(unchanged), V(skipped) or V(failed).
      type: str
    msg:
      description: Why it was skipped or has failed. A failure also has C(error_code) and C(changed).
      type: str
    shared:
      description: The layers that were left alone because of another user, each with C(path) and C(user).
      type: list
      elements: dict
    snapshots_removed:
      description: The libvirt snapshots whose metadata was dropped. Their memory files are listed in C(obsolete).
      type: list
      elements: str
    checkpoints_removed:
      description: The libvirt checkpoints that were dropped with their bitmaps. The next backup has to be a full one.
      type: list
      elements: str
      version_added: 1.1.0
    vanished:
      description: The layers that had been deleted earlier, and that libvirt still named.
      type: list
      elements: str
      version_added: 1.1.0
    bytes_extended:
      description: What the base's volume has gained. What it has given back is part of C(bytes_freed).
      type: int
    live:
      description: Whether it was merged under the running guest.
      type: bool
      version_added: 1.1.0
    paused_seconds:
      description: The longest that the guest was held for it.
      type: float
      version_added: 1.1.0
    estimated:
      description: Present in check mode if the sizes cannot be exact, as for a layer that a guest is writing to.
      type: bool
live:
  description: Whether any disk was merged under its running guest.
  returned: success
  type: bool
  sample: true
  version_added: 1.1.0
paused_seconds:
  description: The longest that a guest was held.
  returned: success
  type: float
  sample: 0.14
  version_added: 1.1.0
restarted_domains:
  description: The names of the domains that were started again.
  returned: with O(domain) or O(all_domains)
  type: list
  elements: str
  sample: []
  version_added: 1.1.0
restarted:
  description: Whether the domain was started again.
  returned: with O(domain)
  type: bool
  sample: false
sandbox:
  description: The sandbox that parsed the images, V(kvm) or V(seccomp).
  returned: success
  type: str
  sample: kvm
"""

from ..module_utils._fleet.arguments import FLEET_OPTIONS
from ..module_utils._host.task.module import GUARD_OPTIONS, MOVER_OPTIONS, Module


def main() -> None:
    module = Module(
        {
            "all_domains": {"type": "bool"},
            "exclude": {"type": "list", "elements": "str"},
            "max_pause": {"type": "raw", "default": 1},
            "deadline": {"type": "raw"},
            "targets": {"type": "list", "elements": "str"},
            "keep": {"type": "int"},
            "top": {"type": "path"},
            "base": {"type": "path"},
            "prune_bitmaps": {"type": "bool", "default": False},
            "defer_delete": {"type": "bool", "default": False},
            "lvm_reduce": {"type": "bool", "default": False},
            "lvm_headroom": {"type": "raw"},
            "lock_file": {"type": "path"},
            **FLEET_OPTIONS,
            **GUARD_OPTIONS,
            **MOVER_OPTIONS,
        },
        mutually_exclusive=[
            ("keep", "top"),
            ("path", "targets"),
            *(("domain", option) for option in ("path", "format", "top", "defer_delete")),
            *(
                ("all_domains", option)
                for option in ("domain", "path", "format", "top", "base", "targets", "defer_delete")
            ),
        ],
        required_one_of=[("path", "domain", "all_domains")],
        required_by={"exclude": "all_domains"},
    )
    from ..module_utils._fleet.jobs import merge

    module.run(merge.run, merge.read_options)


if __name__ == "__main__":
    main()
