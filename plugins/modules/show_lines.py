#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Only the documentation. The action of the same name does the work, on the controller."""

from __future__ import annotations

DOCUMENTATION = r"""
module: show_lines
short_description: Print lines as they are, under the name of the host
version_added: 1.2.0
author: The hermetic.disk maintainers
description:
  - Prints tables and trees, which M(ansible.builtin.debug) would show as a list of quoted strings.
  - Control characters are shown as escapes. Nothing is printed under C(no_log), or with a callback whose output is
    JSON. The lines are also in the result.
options:
  lines:
    description: The lines.
    type: list
    elements: str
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
- name: Print two lines
  hermetic.disk.show_lines:
    lines:
      - "DISK      LAYERS"
      - "web1:vda  3"
"""

RETURN = r"""
msg:
  description: The lines.
  returned: success
  type: list
  elements: str
"""
