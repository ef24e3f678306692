#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: disk_info
short_description: Describe every disk of a libvirt host, and say what is wrong and what to do about it
version_added: 1.2.0
author: The hermetic.disk maintainers
extends_documentation_fragment:
  - hermetic.disk.image.sandboxed
  - hermetic.disk.image.reader
  - hermetic.disk.image.state
description:
  - Reads every domain, whether it runs or not. It also reads the files in libvirt's pools and in O(paths).
  - It writes nothing and locks no image. An image that cannot be read is a finding, and does not fail the task.
  - It follows chains into any folder. It parses a file outside O(allowed_paths) only if libvirt names the file, or if
    the file has the signature of an image format.
  - It reports an image as an orphan if this host does not use it. For shared storage, use the role
    R(hermetic.disk.audit,ansible_collections.hermetic.disk.audit_role), which considers all hosts of a play.
options:
  domains:
    description:
      - The names or UUIDs of the domains to report. By default, all.
      - With this option the pools are not searched for orphans. All other domains still count as users of a file.
    type: list
    elements: str
  uri:
    description:
      - The connection to libvirt on the managed host, such as V(qemu:///system). The default is that of C(virsh).
      - A URI that leads to another host is refused.
    type: str
  paths:
    description: Folders to search for orphans besides the pools. Each search takes in two levels of subfolders.
    type: list
    elements: path
  max_depth:
    description: Report a disk with more layers than this as a C(deep_chain).
    type: int
    default: 10
  max_age:
    description:
      - Report a VM snapshot that is older than this as an C(old_snapshot). Give seconds, or a unit as in V(2w).
    type: raw
    default: 30d
  min_free:
    description:
      - Report C(low_space) for a filesystem with less free space than this, if the disks on it could fill it.
      - The same goes for a logical volume that holds a qcow2 image and is smaller than that image's disk.
      - Give a percentage, or a size such as V(50G).
    type: raw
    default: 10%
  check:
    description:
      - Also check the metadata of each layer, as M(hermetic.disk.image_check) does. That takes longer.
      - A layer that a guest is writing to is not checked.
    type: bool
    default: false
seealso:
  - module: hermetic.disk.disk_fix
"""

EXAMPLES = r"""
- name: Look at every disk of the host
  hermetic.disk.disk_info:
  register: audit

- name: Stop if a disk is broken
  ansible.builtin.assert:
    that: audit.findings | selectattr('severity', 'eq', 'error') | list == []
"""

RETURN = r"""
disks:
  description: One entry for each disk of each domain. CD-ROMs and floppies are left out.
  returned: success
  type: list
  elements: dict
  contains:
    domain:
      description: The domain's name.
      type: str
    target:
      description: The disk, such as V(vda).
      type: str
    state:
      description: The domain's state, which is V(running), V(paused), V(saved) or V(shut off).
      type: str
    busy:
      description: Whether a task of this collection is at work on the domain. Its faults are not reported meanwhile.
      type: bool
    path:
      description: The active layer, or null if it is not a file or device of this host.
      type: str
    depth:
      description: The number of layers that could be read.
      type: int
    virtual_size:
      description: The size that the guest sees.
      type: int
    disk_usage:
      description: The space that all its layers take, including shared ones.
      type: int
    chain:
      description:
        - The layers, newest first. Each has C(path), C(format), C(virtual_size) and C(disk_usage).
        - C(snapshots) names the VM snapshots whose state is this layer. C(users) counts the disks and side branches
          whose chain includes it.
      type: list
      elements: dict
    merge:
      description:
        - What a default M(hermetic.disk.disk_merge) would do. Null if it would do nothing, or if that is not known.
        - C(layers) is the number of layers that would be merged into C(base). The merge would copy C(bytes_committed),
          grow the base by about C(bytes_added), and delete files of C(bytes_freed).
        - For exact figures and any refusal, run that module in check mode.
      type: dict
    note:
      description: Why the chain was not read to its end.
      type: str
snapshots:
  description:
    - The VM snapshots. Each has C(domain), C(name), C(description), C(parent), C(targets) and C(internal).
    - C(created) is in seconds since 1970, and C(age) in seconds.
  returned: success
  type: list
  elements: dict
checkpoints:
  description: libvirt's checkpoints, each with C(domain), C(name), C(targets), C(created) and C(age).
  returned: success
  type: list
  elements: dict
shared:
  description: The C(path) and the C(users) of each layer that has more than one.
  returned: success
  type: list
  elements: dict
  sample: [{path: /var/lib/libvirt/images/debian.qcow2, users: ["web1:vda", "web2:vda"]}]
storage:
  description:
    - The filesystems that hold disks, pools or O(paths), and the pools of other kinds.
    - Each has C(path), C(type), C(pools), C(size) and C(free). C(growth) is what its active layers may still take.
  returned: success
  type: list
  elements: dict
findings:
  description: What is wrong, the worst first. The collection's C(docs/audit.md) explains each kind.
  returned: success
  type: list
  elements: dict
  contains:
    kind:
      description: One of V(broken_chain), V(corrupt), V(definition_differs), V(writable_parent), V(stale_snapshot),
        V(broken_checkpoint), V(unfinished_merge), V(stuck_job), V(unrecorded_format), V(deep_chain), V(old_snapshot),
        V(low_space) and V(orphan).
      type: str
    severity:
      description: V(error), V(warning) or V(info).
      type: str
    domain:
      description: The domain that it is about, if any.
      type: str
    target:
      description: The disk, if any.
      type: str
    name:
      description: The VM snapshot or checkpoint, if any.
      type: str
    path:
      description: The file or filesystem, if any.
      type: str
    msg:
      description: What is wrong, and what the remedy does.
      type: str
    remedy:
      description: A task that mends it, or null if a person has to decide.
      type: dict
      sample: {hermetic.disk.domain_snapshot: {domain: web1, name: before-upgrade, state: absent}}
unused:
  description: The orphans, each with C(path), C(format), C(disk_usage), the time C(modified) and an C(id).
  returned: success
  type: list
  elements: dict
used:
  description:
    - An id for each file that this host uses. M(hermetic.disk.audit_report) recognises the file on other hosts by it.
  returned: success
  type: list
  elements: dict
doubts:
  description: The reasons why this host may use more files than RV(used) lists. If there are any, no orphan is certain.
  returned: success
  type: list
  elements: str
time:
  description: When the host was read, in seconds since 1970.
  returned: success
  type: int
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
            "domains": {"type": "list", "elements": "str"},
            "uri": {"type": "str"},
            "paths": {"type": "list", "elements": "path"},
            "max_depth": {"type": "int", "default": 10},
            "max_age": {"type": "raw", "default": "30d"},
            "min_free": {"type": "raw", "default": "10%"},
            "check": {"type": "bool", "default": False},
            **STATE_OPTIONS,
        },
        without=("format",),
    )
    from ..module_utils._fleet.jobs import info

    module.run(info.run, info.read_options)


if __name__ == "__main__":
    main()
