# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Prints lines as they are."""

from __future__ import annotations

from typing import Any

from ansible import constants
from ansible.plugins.action import ActionBase
from ansible.utils.display import Display

from ..plugin_utils._text import printable


class ActionModule(ActionBase):  # type: ignore[misc]
    _requires_connection = False

    def run(self, tmp: None = None, task_vars: dict[str, Any] | None = None) -> dict[str, Any]:
        super().run(tmp, task_vars)
        _, arguments = self.validate_argument_spec({"lines": {"type": "list", "elements": "str", "required": True}})
        lines = [printable(line) for line in arguments["lines"]]
        is_for_a_program = "json" in str(constants.DEFAULT_STDOUT_CALLBACK)
        if not self._task.no_log and not is_for_a_program:
            host = printable((task_vars or {})["inventory_hostname"])
            Display().display("\n".join([f"[{host}]", *(f"  {line}".rstrip() for line in lines)]))
        return {"changed": False, "msg": lines}
