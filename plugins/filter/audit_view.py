# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: audit_view
short_description: Show a report of disks as a tree, as metrics or as a web page
version_added: 1.2.0
author: The hermetic.disk maintainers
description:
  - Names from images and domains stay text in each view. Control characters in them are shown as escapes.
positional: view, host
options:
  _input:
    description: A report from M(hermetic.disk.audit_report).
    type: dict
    required: true
  view:
    description:
      - V(tree) is a list of lines for M(hermetic.disk.show_lines).
      - V(metrics) is a file for the textfile collector of Prometheus' node exporter.
      - V(html) is one page for all hosts, which needs no network.
    type: str
    choices: [tree, metrics, html]
    required: true
  host:
    description: The host that a tree or the metrics are for.
    type: str
"""

EXAMPLES = r"""
- name: Show this host's part of the report
  hermetic.disk.show_lines:
    lines: "{{ fleet.report | hermetic.disk.audit_view('tree', inventory_hostname) }}"
"""

RETURN = r"""
_value:
  description: The lines of a tree, or the text of a file.
  type: raw
"""

from collections.abc import Callable

from ansible.errors import AnsibleFilterError

from ..plugin_utils._audit import metrics, page, tree
from ..plugin_utils._audit.fleet import Fields


def audit_view(report: Fields, view: str, host: str | None = None) -> str | list[str]:
    if view == "html":
        return page.html(report)
    if view not in ("tree", "metrics"):
        raise AnsibleFilterError(f"audit_view: the view {view!r} is none of tree, metrics and html.")
    if host is None or host not in report["hosts"]:
        raise AnsibleFilterError(f"audit_view: the view {view} needs one of the report's hosts, and not {host!r}.")
    return tree.lines(report, host) if view == "tree" else metrics.text(report, host)


class FilterModule:
    def filters(self) -> dict[str, Callable[..., object]]:
        return {"audit_view": audit_view}
