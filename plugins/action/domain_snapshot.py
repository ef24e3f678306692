# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Shows the progress of an async domain_snapshot, as for disk_merge."""

from __future__ import annotations

from . import disk_merge


class ActionModule(disk_merge.ActionModule):
    module_name = "hermetic.disk.domain_snapshot"

    def _inherited(self) -> disk_merge.Result:
        return {key: value for key, value in super()._inherited().items() if key == "state_dir"}
