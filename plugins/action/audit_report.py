# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Joins the hosts' results.

It is no filter, since before ansible-core 2.19 a value that passes through `hostvars` and `set_fact` is no longer
marked as unsafe. A domain's name would then be run as a template on the controller.
"""

from __future__ import annotations

from typing import Any

from ansible.plugins.action import ActionBase

from ..plugin_utils._audit import fleet


class ActionModule(ActionBase):  # type: ignore[misc]
    _requires_connection = False

    def run(self, tmp: None = None, task_vars: dict[str, Any] | None = None) -> dict[str, Any]:
        super().run(tmp, task_vars)
        _, arguments = self.validate_argument_spec({"registered": {"type": "str", "required": True}})
        variables = task_vars or {}
        hosts = variables["ansible_play_hosts_all"]
        results = {host: variables["hostvars"][host].get(arguments["registered"]) for host in hosts}
        return {"changed": False, "report": fleet.report(results, self._left_out(variables))}

    def _left_out(self, variables: dict[str, Any]) -> list[str]:
        """The hosts that the play's pattern matches, and --limit does not. No variable holds that pattern."""
        if not variables.get("ansible_limit"):
            return []
        block = self._task
        while not hasattr(block, "_play"):
            block = block._parent
        lookup = self._shared_loader_obj.lookup_loader.get("ansible.builtin.inventory_hostnames", loader=self._loader)
        return sorted(set(lookup.run(block._play.hosts, variables)) - set(variables["ansible_play_hosts_all"]))
