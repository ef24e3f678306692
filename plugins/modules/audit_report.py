#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Only the documentation. The action of the same name does the work, on the controller."""

from __future__ import annotations

DOCUMENTATION = r"""
module: audit_report
short_description: Join the results of disk_info on all hosts of the play into one report
version_added: 1.2.0
author: The hermetic.disk maintainers
description:
  - Joins the results of M(hermetic.disk.disk_info) from all hosts of the play. Storage may be shared, so an image is an
    orphan only if no host uses it.
  - If a host was not audited or a chain cannot be read, all orphans are reported as uncertain. That includes hosts
    that C(--limit) has left out.
  - It runs on the controller, and its result is the same for every host. So give it C(run_once).
options:
  registered:
    description: The name of the variable in which each host has registered the result of M(hermetic.disk.disk_info).
    type: str
    required: true
attributes:
  check_mode:
    description: Can run in check mode and predict its result.
    support: full
  diff_mode:
    description: Shows what has changed, or would change in check mode, when in diff mode.
    support: N/A
"""

EXAMPLES = r"""
- name: Look at every disk of the host
  hermetic.disk.disk_info:
  register: audit

- name: Join the results of all hosts
  hermetic.disk.audit_report:
    registered: audit
  run_once: true
  register: fleet
"""

RETURN = r"""
report:
  description: The report. Pass it to P(hermetic.disk.audit_view#filter), or save it as JSON.
  returned: success
  type: dict
  contains:
    version:
      description: The version of this structure, which is 1.
      type: int
    findings:
      description:
        - The findings of all hosts, the worst first. Each has its C(host).
        - An orphan also has C(disk_usage) and C(certain). Its C(also_on) lists the other hosts that see it.
      type: list
      elements: dict
    doubts:
      description: Why the orphans are uncertain. It is empty if they are not.
      type: list
      elements: str
    hosts:
      description:
        - By name, each host's C(disks), C(snapshots), C(checkpoints), C(shared), C(storage) and C(time).
        - C(bytes_to_gain) is what merging would free. C(error) says why a host was not audited.
      type: dict
"""
