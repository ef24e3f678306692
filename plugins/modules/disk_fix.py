#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: disk_fix
short_description: Drop a broken checkpoint, abort a stuck block job, or correct a domain's definition
version_added: 1.2.0
author: The hermetic.disk maintainers
extends_documentation_fragment:
  - hermetic.disk.image.sandboxed
  - hermetic.disk.image.writer
  - hermetic.disk.image.state
description:
  - Mends three kinds of finding that M(hermetic.disk.disk_info) reports, and that no other module handles.
  - It checks for the fault again, and changes nothing if the disk does not have it.
options:
  domain:
    description: The name or UUID of the domain.
    type: str
    required: true
  target:
    description: The domain's disk, such as V(vda).
    type: str
    required: true
  finding:
    description:
      - The kind of finding to mend.
      - V(broken_checkpoint) drops each checkpoint from which libvirt cannot back up this disk. The next backup must be
        a full one. The task also removes the checkpoint's bitmaps from the active layers. It leaves those bitmaps if
        the domain is off and on shared storage, because another host could be running it.
      - V(stuck_job) aborts a block commit or block copy that is ready but was never ended. The guest stays on its
        current chain. A commit has already written to its base, so the task drops the VM snapshots that depend on that
        base.
      - V(definition_differs) makes the definition name the disk that the domain runs with, or was saved with. If the
        domain is off and its XML names a layer that no longer exists, the task removes the chain from the XML, so that
        libvirt follows the images. If either the XML or the images could be right, it fails with C(unsupported).
    type: str
    choices: [broken_checkpoint, definition_differs, stuck_job]
    required: true
  uri:
    description:
      - The connection to libvirt on the managed host, such as V(qemu:///system). The default is that of C(virsh).
      - A URI that leads to another host is refused.
    type: str
"""

EXAMPLES = r"""
- name: Drop the checkpoints that a crash has broken
  hermetic.disk.disk_fix:
    domain: web1
    target: vda
    finding: broken_checkpoint
"""

RETURN = r"""
checkpoints_removed:
  description: The checkpoints that were dropped.
  returned: success
  type: list
  elements: str
snapshots_removed:
  description: The VM snapshots that were dropped because an aborted commit had overwritten them. Their layers stay.
  returned: success
  type: list
  elements: str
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
            "domain": {"type": "str", "required": True},
            "target": {"type": "str", "required": True},
            "finding": {
                "type": "str",
                "required": True,
                "choices": ["broken_checkpoint", "definition_differs", "stuck_job"],
            },
            "uri": {"type": "str"},
            **STATE_OPTIONS,
        },
        without=("format",),
    )
    from ..module_utils._fleet.jobs import fix

    module.run(fix.run, fix.read_options)


if __name__ == "__main__":
    main()
