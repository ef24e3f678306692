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
  - Mends those findings of M(hermetic.disk.disk_info) for which there is no other module.
  - It looks for the fault again, and changes nothing if the disk does not have it.
options:
  domain:
    description: The name or UUID of the domain.
    type: str
    required: true
  target:
    description: Its disk, such as V(vda).
    type: str
    required: true
  finding:
    description:
      - V(broken_checkpoint) drops each checkpoint from which libvirt can make no backup of this disk, and its bitmaps
        in the active layers. On shared storage a stopped domain keeps those, since another host could be running it.
        The next backup must be a full one.
      - V(stuck_job) aborts a block commit or block copy that is ready and was never ended. The guest stays on its
        present chain. A commit has written to its base, so the snapshots that rest on the base are dropped.
      - V(definition_differs) makes the definition name the disk that the domain runs or was saved with. If the domain
        is off and its XML names a layer that is gone, the chain is taken out of the XML, so that libvirt follows the
        images. Where either the XML or the images could be right, it fails with C(unsupported).
    type: str
    choices: [broken_checkpoint, definition_differs, stuck_job]
    required: true
  uri:
    description:
      - The connection to libvirt on the managed host, such as V(qemu:///system). By default, that of C(virsh).
      - One that leads to another host is refused.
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
  description: The snapshots that were dropped, since an aborted commit had overwritten them. Their layers stay.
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
