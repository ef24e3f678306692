# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: audit_report
short_description: Join the results of disk_info on many hosts into one report
version_added: 1.2.0
author: The hermetic.disk maintainers
description:
  - An image is an orphan only if no host uses it, since storage may be shared.
  - A host that was not audited makes all orphans uncertain. So does a chain that cannot be read.
options:
  _input:
    description: What M(hermetic.disk.disk_info) has registered, or null, by the name of each host.
    type: dict
    required: true
"""

EXAMPLES = r"""
- name: Look at every disk of the host
  hermetic.disk.disk_info:
  register: audit

- name: Join the results of all hosts
  ansible.builtin.set_fact:
    report: >-
      {{ dict(ansible_play_hosts_all
              | zip(ansible_play_hosts_all | map('extract', hostvars, 'audit') | map('default', none)))
         | hermetic.disk.audit_report }}
"""

RETURN = r"""
_value:
  description:
    - C(findings) has those of all hosts, the worst first, each with its C(host). An orphan also has C(disk_usage),
      C(certain), and in C(also_on) the other hosts that see it.
    - C(doubts) says why orphans are uncertain, and is empty if they are not.
    - C(hosts) has each host's C(disks), C(snapshots), C(checkpoints), C(shared), C(storage) and C(time), the
      C(bytes_to_gain) by merging, and an C(error) if it was not audited.
    - C(version) is 1.
  type: dict
"""

from collections.abc import Callable
from typing import Any

from ..plugin_utils._audit import fleet


class FilterModule:
    def filters(self) -> dict[str, Callable[..., dict[str, Any]]]:
        return {"audit_report": fleet.report}
