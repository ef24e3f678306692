#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: disk_merge
short_description: Merge the overlays of a disk or a libvirt domain, and keep libvirt and LVM in step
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
  - Does what M(hermetic.disk.image_merge) does. If the base is a logical volume, it also extends or reduces that.
  - With O(domain), it merges each of the domain's disks. It leaves alone every layer that something else in libvirt
    uses, and all layers below that one. It updates the domain's XML before it deletes a file.
  - If one disk fails, the task still merges the others. If the task is interrupted, run it again.
  - Before its first write, the task drops the VM snapshots and checkpoints that the merge would invalidate. One VM
    snapshot stays for each overlay that is kept, so O(keep) is also the number of restore points that are left.
  - If an earlier merge by O(path) has deleted layers that the domain's XML still names, the task removes them from the
    XML and drops their VM snapshots.
  - With O(if_running=live), the domain's own qemu copies the data while the guest runs. That is outside the sandbox.
  - With the keywords C(async) and C(poll), the task shows its progress while Ansible polls. Check mode works with
    those keywords too.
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
      - The longest that a live merge may pause the guest at a time, in seconds or with a unit, as in V(500ms).
      - The guest is paused only with O(keep=0), while qemu switches it to the base.
      - With a value below V(250ms), the guest is never paused. A crash of the host during the switch can then damage
        its disk.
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
      - The task skips and reports read-only, shareable and network disks, and devices such as CD-ROMs.
      - It also skips encrypted disks, with one exception. With O(if_running=live), it merges qcow2 with LUKS while
        the domain runs.
    type: list
    elements: str
  keep:
    description: How many of the newest overlays to leave. Without O(top), the default is V(1).
    type: int
  top:
    description: With O(path), the newest layer to merge, instead of O(keep). See M(hermetic.disk.image_merge).
    type: path
  base:
    description:
      - The layer to merge into. With O(domain), O(targets) must name one disk.
      - The default is the lowest layer in the folder of the active layer. For a domain on logical volumes, it is the
        lowest layer in the same volume group. It always lies above any layer that is shared or write-protected.
      - If a merge by O(path) has deleted a domain's active layer, name the base and set O(keep=0). The task then points
        the domain at the base.
    type: path
  prune_bitmaps:
    description: Drop each bitmap of the base that is missing, disabled or marked as in use in the newest merged layer.
    type: bool
    default: false
  defer_delete:
    description: With O(path), stop before the merged layers are deleted, as M(hermetic.disk.image_merge) does.
    type: bool
    default: false
  verify:
    description:
      - Read the merged data back from the base's storage, and compare it with the merged layers before they are
        deleted. A mismatch fails the disk with C(corrupt), and keeps those layers.
      - If the VM is off, the comparison also comes before any layer is unlinked, and the next run copies again.
      - A live merge compares inner layers after qemu has taken them out of the chain. To mend a mismatch, run the task
        again with the VM off, or with O(if_running=restart).
      - A live merge cannot compare the active layer, or an encrypted chain. It merges them all the same, warns, and
        returns RV(verified=false).
      - The collection's C(docs/verifying.md) has the details.
    type: bool
    default: false
    version_added: 1.2.0
  lvm_reduce:
    description: If the base is qcow2 on a logical volume and passes a check, reduce the volume to the image's end.
    type: bool
    default: false
  lvm_headroom:
    description:
      - The free space to leave in the base's logical volume when the task extends or reduces it. This applies to a
        qcow2 base that becomes the active layer.
      - A VM pauses when its volume is full. So without this option, the task never reduces such a volume, and warns
        when it extends one. Set V(0) if something else extends volumes as they fill.
    type: raw
  lock_file:
    description:
      - Wait until no other task has this file locked. The file is created if it is missing.
      - With C(async), each inventory host and disk has such a file by default. So if a job is still running after its
        connection was lost, the next run waits for it.
    type: path
seealso:
  - module: hermetic.disk.image_merge
"""

EXAMPLES = r"""
- name: Merge and verify every overlay of a domain, with a shutdown if need be, and show the progress
  hermetic.disk.disk_merge:
    domain: web1
    keep: 0
    if_running: restart
    verify: true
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
    - One entry for each disk. The filter P(hermetic.disk.disk_table#filter) shows them as a table.
    - Each entry also has the results of M(hermetic.disk.image_merge). With O(path), the task returns those at the top
      level too.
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
      description: The VM snapshots whose metadata was dropped. Their memory files are listed in C(obsolete).
      type: list
      elements: str
    checkpoints_removed:
      description: The libvirt checkpoints that were dropped with their bitmaps. The next backup has to be a full one.
      type: list
      elements: str
      version_added: 1.1.0
    vanished:
      description: The layers that libvirt still named, although they had been deleted before this task.
      type: list
      elements: str
      version_added: 1.1.0
    bytes_extended:
      description: By how much the base's logical volume was extended. A reduction counts towards C(bytes_freed).
      type: int
    live:
      description: Whether it was merged under the running guest.
      type: bool
      version_added: 1.1.0
    paused_seconds:
      description: The longest that the guest was paused for this disk.
      type: float
      version_added: 1.1.0
    verified:
      description: Whether this run has read back all that it merged on this disk, and found it equal.
      type: bool
      version_added: 1.2.0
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
  description: The longest that a guest was paused.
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
verified:
  description:
    - Whether this run has read back all that it merged, on every disk, and found it equal.
    - It is false without O(verify), in check mode, and if there was nothing to merge.
  returned: success
  type: bool
  sample: true
  version_added: 1.2.0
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
            "verify": {"type": "bool", "default": False},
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
