#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: domain_snapshot
short_description: Take, delete, revert to and rotate the VM snapshots of a libvirt domain
version_added: 1.2.0
author: The hermetic.disk maintainers
extends_documentation_fragment:
  - hermetic.disk.image.sandboxed
  - hermetic.disk.image.writer
  - hermetic.disk.image.search
  - hermetic.disk.image.guards
  - hermetic.disk.image.state
  - hermetic.disk.image.mover
description:
  - Manages VM snapshots, which libvirt calls external snapshots, whether the domain runs or not. They are the same
    ones that C(virsh) and virt-manager take and list. The task refuses to work on internal snapshots.
  - A VM snapshot captures all disks at one instant, and gives each disk a new qcow2 overlay in the same folder. For a
    logical volume, the overlay is a new volume in the same group.
  - Deleting a VM snapshot merges its overlay, as M(hermetic.disk.disk_merge) does. All other VM snapshots stay usable,
    and a layer that a clone shares is never changed.
  - A revert restores the disks and the domain's settings, also on libvirt 9. Afterwards the domain has the same power
    state as before. Its checkpoints are dropped. Its firmware variables and its TPM are not reverted.
  - If the task is interrupted, run it again. With the keywords C(async) and C(poll), it shows its progress.
options:
  domain:
    description: The name or UUID of the domain. Files that libvirt names for it need no entry in O(allowed_paths).
    type: str
    required: true
  uri:
    description:
      - The connection to libvirt on the managed host, such as V(qemu:///system). By default, that of C(virsh).
      - A connection to another host is refused.
    type: str
  name:
    description: The VM snapshot's name. It may not have a slash or a control character, or start with a dot.
    type: str
  state:
    description:
      - V(present) takes the VM snapshot, unless it exists.
      - V(absent) deletes the VM snapshot O(name). With O(match), it deletes all that match, except those that
        O(keep_last) or O(keep_within) keeps.
      - V(reverted) returns the domain to the VM snapshot. It needs O(discard_data) or O(save_as).
    type: str
    choices: [present, absent, reverted]
    default: present
  targets:
    description:
      - The disks to include in the VM snapshot, such as V(vda). By default, all that can be included.
      - Read-only, shareable, encrypted and network disks cannot be included. RV(disks) lists them as skipped. The task
        warns of each such disk that the guest can write to.
    type: list
    elements: str
  description:
    description: A text that describes the VM snapshot. If the VM snapshot exists, this replaces its description.
    type: str
  quiesce:
    description:
      - Whether the guest agent freezes the filesystems of a running guest for the VM snapshot. The task always thaws
        them again.
      - V(try), the default, does so if the agent answers. V(require) fails if it does not. V(off) never asks it.
    type: str
    choices: [try, require, "off"]
  min_interval:
    description:
      - Take no VM snapshot if the domain has one that is younger than this, in seconds or with a unit, as in V(20h).
      - With O(match), only the VM snapshots whose names match are considered.
    type: raw
  match:
    description:
      - A pattern for names, in which C(*), C(?) and C([]) work as in a shell, such as V(nightly-*).
      - With O(state=absent), it takes the place of O(name). VM snapshots that do not match are left alone.
      - If a matching VM snapshot cannot be deleted yet, RV(snapshots_waiting) lists it, and the task does not fail.
    type: str
  keep_last:
    description:
      - How many of the newest VM snapshots to keep, among those that O(match).
      - A stale VM snapshot does not count. That is one whose layers were changed by another tool.
    type: int
  keep_within:
    description:
      - Keep the VM snapshots that O(match) and are younger than this, in seconds or with a unit, as in V(7d).
      - A VM snapshot stays if either this or O(keep_last) keeps it.
    type: raw
  discard_data:
    description: Let a revert throw away all that was written since the VM snapshot.
    type: bool
  save_as:
    description:
      - Before a revert, save the present state as a VM snapshot of this name. It ends up on a side branch.
      - If you run the same task again while that VM snapshot exists, it changes nothing and warns.
    type: str
  token:
    description:
      - A name for this revert, such as a ticket's number. A later task with the same O(token) and O(name) changes
        nothing. So running a play again does not throw away the day's work. The domain remembers its last 100 tokens.
      - Without a token, each run reverts the domain again if it has been started since the last revert.
    type: str
  newer:
    description:
      - What a revert does about the VM snapshots that lie between O(name) and the present state.
      - V(refuse), the default, fails. V(delete) deletes them. V(keep) leaves them on a side branch.
    type: str
    choices: [refuse, delete, keep]
  if_running:
    description:
      - V(live) takes and deletes VM snapshots while the guest is running or paused.
      - For a revert, V(live) powers the guest off. If the revert keeps any of the guest's present data, the guest
        agent first freezes the filesystems, provided that there is an agent.
      - V(restart) asks the guest to shut down instead, and starts it afterwards.
      - V(skip) leaves a running or paused domain alone.
    type: str
    choices: [skip, restart, live]
    default: live
  if_saved:
    description:
      - What to do with a domain that has a managed saved state, which relies on its disks as they are.
      - V(refuse) fails if the task would have to change the disks. The exception is a revert that discards all of the
        domain's data. That drops the saved state too, and leaves the domain off.
      - V(restart) first resumes the domain from its saved state, so that it can shut down cleanly. It ends up running.
      - V(skip) leaves the domain alone.
    type: str
    choices: [refuse, skip, restart]
    default: refuse
  shutdown_timeout:
    description: The seconds that V(restart) waits for a shutdown, before it fails with C(in_use).
    type: int
    default: 300
  max_pause:
    description:
      - The longest that a live merge may pause the guest at a time, in seconds or with a unit, as in V(500ms).
      - The guest is paused only when its newest VM snapshot is deleted. See M(hermetic.disk.disk_merge).
    type: raw
    default: 1
  deadline:
    description:
      - How long after the task's start a live merge gives up, in seconds or with a unit, as in V(2h). By default never.
      - It then fails with C(not_converging). The chain is sound, and the next task finishes the merge.
    type: raw
  verify:
    description:
      - When the task merges layers to delete a VM snapshot, read the merged data back from storage, and compare it
        with those layers before they are deleted. M(hermetic.disk.disk_merge) has the details.
      - Two cases cannot be compared. One is deleting the newest VM snapshot while the guest runs. The other is copying
        data up into an overlay, as when a clone shares the layer below it. The task then warns, and returns
        RV(verified=false).
    type: bool
    default: false
    version_added: 1.2.0
  lvm_extend:
    description: Extend a logical volume that is too small for a merge, instead of failing with C(no_space).
    type: bool
    default: true
  lvm_reduce:
    description: After a merge with the domain off, reduce the base's volume as M(hermetic.disk.disk_merge) does.
    type: bool
    default: false
  lvm_headroom:
    description:
      - The free space to leave for the guest's writes in a logical volume that holds a qcow2 image. The guest pauses
        when that space is used up.
      - Without it, the volume of a new overlay is large enough for the whole disk.
    type: raw
  lock_file:
    description: Wait until no other task has this file locked. Even without it, tasks on one domain take turns.
    type: path
requirements:
  - virsh
  - lvm, for logical volumes
seealso:
  - module: hermetic.disk.disk_merge
"""

EXAMPLES = r"""
- name: Take a VM snapshot before the upgrade
  hermetic.disk.domain_snapshot:
    domain: web1
    name: before-upgrade
    description: Debian 12, as it ran

- name: Go back to it once, however often this play is run
  hermetic.disk.domain_snapshot:
    domain: web1
    name: before-upgrade
    state: reverted
    discard_data: true
    token: change-4711

- name: Delete it
  hermetic.disk.domain_snapshot:
    domain: web1
    name: before-upgrade
    state: absent

- name: Keep the nightly VM snapshots of a week, and never fewer than three
  hermetic.disk.domain_snapshot:
    domain: web1
    state: absent
    match: nightly-*
    keep_last: 3
    keep_within: 7d
    verify: true
  async: 86400
  poll: 10
"""

RETURN = r"""
snapshots:
  description: All VM snapshots that the domain has afterwards, oldest first.
  returned: success
  type: list
  elements: dict
  contains:
    name:
      description: Its name.
      type: str
    created:
      description: When it was taken, in seconds since 1970.
      type: int
    description:
      description: Its description, if it has one.
      type: str
    parent:
      description: The name of the VM snapshot before it, if there is one.
      type: str
    current:
      description: Whether it is the VM snapshot from which the domain's present state descends directly.
      type: bool
    targets:
      description: The disks that it includes.
      type: list
      elements: str
    memory:
      description: Whether it also holds the guest's memory.
      type: bool
    internal:
      description: Whether it is an internal snapshot.
      type: bool
snapshots_removed:
  description: The names of the VM snapshots that were deleted, oldest first.
  returned: success, and when the work itself fails
  type: list
  elements: str
  sample: [nightly-20260101]
snapshots_waiting:
  description: The VM snapshots that should go but cannot be deleted yet. Each has C(name), and the reason in C(msg).
  returned: success
  type: list
  elements: dict
  sample: []
taken:
  description: The name of the VM snapshot that this run took, also for O(save_as). It is null if it took none.
  returned: success
  type: str
  sample: before-upgrade
consistency:
  description:
    - How consistent the data in the VM snapshot RV(taken) is. Null if the task took none.
    - V(offline) if the domain was off, V(filesystem) if its filesystems were frozen, and otherwise V(crash), which is
      what a power failure would leave.
  returned: success
  type: str
  sample: filesystem
disks:
  description:
    - One entry for each disk that the task has worked on or left out, as M(hermetic.disk.disk_merge) returns them.
    - C(status) is V(taken), V(reverted), V(merged), V(unchanged), or V(skipped) with the reason in C(msg).
    - C(active) is the layer that the domain now writes to. C(removed) are the layers that were deleted, and
      C(obsolete) those that it no longer needs but that were kept.
  returned: success, and when the work itself fails
  type: list
  elements: dict
  sample: [{disk: "web1:vda", target: vda, status: taken, active: /srv/vms/web1-vda.before-upgrade.qcow2}]
checkpoints_removed:
  description: The libvirt checkpoints that were dropped. The next backup has to be a full one.
  returned: success
  type: list
  elements: str
  sample: []
memory_files_removed:
  description: The memory files of the deleted VM snapshots.
  returned: success
  type: list
  elements: str
  sample: []
memory_restored:
  description: Whether a revert has resumed the guest from the VM snapshot's memory, instead of booting it.
  returned: success
  type: bool
  sample: false
live:
  description: Whether any disk was worked on under the running guest.
  returned: success
  type: bool
  sample: true
paused_seconds:
  description: The longest that a merge has paused the guest.
  returned: success
  type: float
  sample: 0.0
restarted:
  description: Whether the domain was shut down and started again to take or delete a VM snapshot.
  returned: success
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

from ..module_utils._host.task.module import MOVER_OPTIONS, SEARCH_OPTIONS, Module


def main() -> None:
    module = Module(
        {
            "domain": {"type": "str", "required": True},
            "uri": {"type": "str"},
            "name": {"type": "str"},
            "state": {"type": "str", "default": "present", "choices": ["present", "absent", "reverted"]},
            "targets": {"type": "list", "elements": "str"},
            "description": {"type": "str"},
            "quiesce": {"type": "str", "choices": ["try", "require", "off"]},
            "min_interval": {"type": "raw"},
            "match": {"type": "str"},
            "keep_last": {"type": "int"},
            "keep_within": {"type": "raw"},
            "discard_data": {"type": "bool"},
            "save_as": {"type": "str"},
            "token": {"type": "str", "no_log": False},
            "newer": {"type": "str", "choices": ["refuse", "delete", "keep"]},
            "if_running": {"type": "str", "default": "live", "choices": ["skip", "restart", "live"]},
            "if_saved": {"type": "str", "default": "refuse", "choices": ["refuse", "skip", "restart"]},
            "shutdown_timeout": {"type": "int", "default": 300},
            "max_pause": {"type": "raw", "default": 1},
            "deadline": {"type": "raw"},
            "verify": {"type": "bool", "default": False},
            "lvm_extend": {"type": "bool", "default": True},
            "lvm_reduce": {"type": "bool", "default": False},
            "lvm_headroom": {"type": "raw"},
            "lock_file": {"type": "path"},
            "ignore_snapshots": {"type": "bool", "default": False},
            **SEARCH_OPTIONS,
            **MOVER_OPTIONS,
        },
        without=("format",),
    )
    from ..module_utils._fleet.jobs import snapshot

    module.run(snapshot.run, snapshot.read_options)


if __name__ == "__main__":
    main()
