"""image_commit."""

from __future__ import annotations

from ..._protocol.errors import Code, DiskError
from ..merge.finished import finished_base, mark_as_outdated
from ..merge.locked_chain import LockedChain, files_of
from ..task.task import Result, Task
from ..users import dependents


def run(task: Task) -> Result:
    overlay = task.options["overlay"]
    if overlay == "delete" and (done := finished_base(task, leaves_layers=True)):
        nothing = {"bytes_committed": 0, "bytes_zeroed": 0, "obsolete": [], "bitmaps_dropped": []}
        return {"base": done["path"], "required_size": done["file_size"], **nothing}
    descent = LockedChain(task)
    if len(descent.layers) == 1:
        raise DiskError(Code.INVALID_ARGUMENT, f"{descent.layers[0].name} has no backing file to commit to.")
    named_base = descent.named("base")
    base = 1 if named_base is None else named_base
    lost = [0] if overlay == "delete" else []
    removed = descent.deletable(lost)
    # A device cannot be deleted. It is emptied, or a second run would undo newer writes to the base.
    plan = descent.plan(0, base, "drop" if removed else "keep" if overlay == "keep" else "empty", lost)
    impact = descent.impact(plan, 0, base, removed)
    dependents.require_none(task, impact, descent.search)

    before = descent.names()
    after = {"keep": before, "empty": before[:1] + before[base:], "delete": before[base:]}[overlay]
    pending = plan.result["bytes_committed"] + plan.result["bytes_zeroed"]
    result = {
        "base": before[base],
        "bytes_committed": plan.result["bytes_committed"],
        "bytes_zeroed": plan.result["bytes_zeroed"],
        "bitmaps_dropped": plan.result["bitmaps_dropped"],
        "required_size": plan.required_size(descent.layers[base]),
        "obsolete": before[0 if lost and not removed else 1 : base],
        "diff": {
            "before": {"chain": before, "uncommitted_bytes": pending},
            "after": {"chain": after, "uncommitted_bytes": 0},
        },
    }
    plan.perform()
    dependents.require_still_none(task, impact._replace(plan=None, changed=()))
    if removed and base > 1 and not task.check_mode:
        mark_as_outdated(descent.layers[base])
    for file in files_of(removed):
        task.changed = True
        if not task.check_mode:
            file.delete()
    return result
