"""image_merge."""

from __future__ import annotations

import os

from ..._protocol.errors import Code, DiskError
from .. import dependents
from ..task import Result, Task
from .descent import Descent, finished_base


def run(task: Task) -> Result:
    keep = 1 if task.options["keep"] is None else task.options["keep"]
    if keep < 0:
        raise DiskError(Code.INVALID_ARGUMENT, f"keep: {keep} is negative. It is the number of overlays to leave.")
    if (keep == 0 or task.path("top") == task.path("path")) and (done := finished_base(task)):
        return _unchanged([layer["path"] for layer in (done, *done.get("chain", []))], done["file_size"])
    descent = Descent(task)
    top, base = _choose(task, descent, keep)
    if top is None:
        return _unchanged(descent.names(), descent.layers[base].length)

    merged = range(top, base)
    plan = descent.plan(top, base, "drop", merged)
    removed = descent.deletable(merged)
    dependents.require_none(task, descent.chain, plan, removed)
    before = descent.names()
    result = {
        **_result(before, before[:top] + before[base:], plan.required_size(descent.layers[base])),
        "removed": [layer.name for layer in removed],
        "obsolete": [layer.name for layer in descent.layers[top:base] if layer not in removed],
        "bytes_committed": plan.result["bytes_committed"],
    }
    plan.perform()
    descent.delete(removed)
    return result


def _choose(task: Task, descent: Descent, keep: int) -> tuple[int | None, int]:
    """The places of the newest layer to merge, or None if there is nothing to do, and of the base."""
    base, top_path = descent.named("base"), task.path("top")
    if top_path is None:
        if base is None:
            base = max(place for place in range(len(descent.layers)) if descent.is_ours(place))
        return keep if keep < base else None, base
    top = descent.named("top") if os.path.exists(top_path) else None
    if top is None:
        return None, len(descent.layers) - 1 if base is None else base
    if base is None and top + 1 == len(descent.layers):
        raise DiskError(Code.INVALID_ARGUMENT, f"The top {top_path} has no backing file to merge into.")
    return top, top + 1 if base is None else base


def _unchanged(chain: list[str], required_size: int) -> Result:
    return {**_result(chain, chain, required_size), "removed": [], "obsolete": [], "bytes_committed": 0}


def _result(before: list[str], after: list[str], required_size: int) -> Result:
    return {
        "active": after[0],
        "chain_before": before,
        "chain": after,
        "required_size": required_size,
        "diff": {"before": {"chain": before}, "after": {"chain": after}},
    }
