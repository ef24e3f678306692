#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: domain_snapshot
short_description: Take, delete, revert to and rotate the external snapshots of a libvirt domain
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
  - Works on libvirt's own external snapshots, whether the domain runs or not. C(virsh) and virt-manager see those that
    it takes, and it handles theirs. Internal snapshots are refused.
  - A snapshot freezes all disks at one instant, and gives each a new qcow2 overlay beside it. The overlay of a logical
    volume is a new volume in the same group.
  - Deleting a snapshot merges its overlay, as M(hermetic.disk.disk_merge) does. All other snapshots stay good, and a
    layer that a clone shares is never changed.
  - A revert restores the disks and the domain's settings, also on libvirt 9. The domain ends in the power state that
    it had. Its checkpoints are dropped. Its firmware variables and its TPM are not reverted.
  - If the task is interrupted, run it again. With the keywords C(async) and C(poll), it shows its progress.
options:
  domain:
    description: The name or UUID of the domain. Files that libvirt names for it need no entry in O(allowed_paths).
    type: str
    required: true
  uri:
    description:
      - The connection to libvirt on the managed host, such as V(qemu:///system). By default, that of C(virsh).
      - One that leads to another host is refused.
    type: str
  name:
    description: The snapshot. Its name may not have a slash or a control character, or start with a dot.
    type: str
  state:
    description:
      - V(present) takes the snapshot, unless it exists.
      - V(absent) deletes the snapshot O(name), or those that O(match) and are not to be kept.
      - V(reverted) returns the domain to the snapshot. It needs O(discard_data) or O(save_as).
    type: str
    choices: [present, absent, reverted]
    default: present
  targets:
    description:
      - The disks to take the snapshot of, such as V(vda). By default, all that can have one.
      - Read-only, shareable, encrypted and network disks cannot. They are listed in RV(disks), and there is a warning
        for each that the guest can write to.
    type: list
    elements: str
  description:
    description: A text for the snapshot. That of an existing snapshot is changed to it.
    type: str
  quiesce:
    description:
      - Whether the guest agent freezes the filesystems of a running guest for the snapshot. They are always thawed.
      - V(try), the default, does so if the agent answers. V(require) fails if it does not. V(off) never asks it.
    type: str
    choices: [try, require, "off"]
  min_interval:
    description:
      - Take no snapshot while there is one that is younger than this, in seconds or with a unit, as in V(20h).
      - With O(match), only those count whose names match.
    type: raw
  match:
    description:
      - A pattern for names, in which C(*), C(?) and C([]) work as in a shell, such as V(nightly-*).
      - With O(state=absent), it takes the place of O(name). Other snapshots are left alone. One that cannot be deleted
        yet is listed in RV(snapshots_waiting), and does not fail the task.
    type: str
  keep_last:
    description: Keep so many of the newest snapshots that O(match). A stale snapshot does not count.
    type: int
  keep_within:
    description:
      - Keep the snapshots that O(match) and are younger than this, in seconds or with a unit, as in V(7d).
      - A snapshot stays if either this or O(keep_last) keeps it.
    type: raw
  discard_data:
    description: Let a revert throw away all that was written since the snapshot.
    type: bool
  save_as:
    description:
      - Let a revert keep the present state instead, as a snapshot of this name on a side branch.
      - While that snapshot exists, the same task changes nothing and warns.
    type: str
  token:
    description:
      - A name for this revert, such as a ticket's number. A task with the same O(token) and O(name) then changes
        nothing, so that a play which is run again does not throw away the day's work.
      - Without it, every run reverts a domain that has been started since. The domain remembers its last 100 tokens.
    type: str
  newer:
    description:
      - What a revert does about the snapshots that were taken after O(name), on the way to the present state.
      - V(refuse), the default, fails. V(delete) deletes them. V(keep) leaves them on a side branch.
    type: str
    choices: [refuse, delete, keep]
  if_running:
    description:
      - V(live) takes and deletes snapshots under the running or paused guest. For a revert, it powers the guest off.
        If any of its data is to survive that, its filesystems are first frozen where it has an agent.
      - V(restart) asks the guest to shut down instead, and starts it afterwards.
      - V(skip) leaves a running or paused domain alone.
    type: str
    choices: [skip, restart, live]
    default: live
  if_saved:
    description:
      - What to do with a domain that has a managed saved state, which relies on its disks as they are.
      - V(refuse) fails if the task would have to change them. A revert that discards all of the domain's data drops the
        saved state too, and leaves the domain off.
      - V(restart) wakes it first, so that it shuts down cleanly. It ends up running. V(skip) leaves it alone.
    type: str
    choices: [refuse, skip, restart]
    default: refuse
  shutdown_timeout:
    description: The seconds that V(restart) waits for a shutdown, before it fails with C(in_use).
    type: int
    default: 300
  max_pause:
    description:
      - The longest that a live merge may hold the guest at a time, in seconds or with a unit, as in V(500ms).
      - The guest is held only when its newest snapshot is deleted. See M(hermetic.disk.disk_merge).
    type: raw
    default: 1
  deadline:
    description:
      - How long after the task's start a live merge gives up, in seconds or with a unit, as in V(2h). By default never.
      - It then fails with C(not_converging). The chain is sound, and the next task finishes the merge.
    type: raw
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
      - The room that the guest gets in a qcow2 image on a logical volume. The guest pauses when that is used up.
      - Without it, the volume of a new overlay is large enough for the whole disk.
    type: raw
  lock_file:
    description: Wait until no other task holds this file. Tasks of this module on one domain always take turns.
    type: path
requirements:
  - virsh
  - lvm, for logical volumes
seealso:
  - module: hermetic.disk.disk_merge
"""

EXAMPLES = r"""
- name: Take a snapshot before the upgrade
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

- name: Keep the nightly snapshots of a week, and never fewer than three
  hermetic.disk.domain_snapshot:
    domain: web1
    state: absent
    match: nightly-*
    keep_last: 3
    keep_within: 7d
  async: 86400
  poll: 10
"""

RETURN = r"""
snapshots:
  description: All snapshots that the domain has afterwards, oldest first.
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
      description: The snapshot before it, if there is one.
      type: str
    current:
      description: Whether the domain's present state follows on it.
      type: bool
    targets:
      description: The disks that it has an external snapshot of.
      type: list
      elements: str
    memory:
      description: Whether it also holds the guest's memory.
      type: bool
    internal:
      description: Whether it is an internal snapshot.
      type: bool
snapshots_removed:
  description: The names of the snapshots that were deleted, oldest first.
  returned: success, and when the work itself fails
  type: list
  elements: str
  sample: [nightly-20260101]
snapshots_waiting:
  description: The snapshots that are due and cannot be deleted yet, each with its C(name) and the reason in C(msg).
  returned: success
  type: list
  elements: dict
  sample: []
taken:
  description: The name of the snapshot that this run took, also for O(save_as). It is null if it took none.
  returned: success
  type: str
  sample: before-upgrade
consistency:
  description:
    - That of the snapshot RV(taken), or null.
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
  description: The memory files of the deleted snapshots.
  returned: success
  type: list
  elements: str
  sample: []
memory_restored:
  description: Whether a revert has let the guest go on from the snapshot's memory, instead of booting it.
  returned: success
  type: bool
  sample: false
live:
  description: Whether any disk was worked on under the running guest.
  returned: success
  type: bool
  sample: true
paused_seconds:
  description: The longest that a merge has held the guest.
  returned: success
  type: float
  sample: 0.0
restarted:
  description: Whether the domain was shut down and started again to take or delete a snapshot.
  returned: success
  type: bool
  sample: false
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
