"""image_resize."""

from __future__ import annotations

from ..._protocol.errors import Code, DiskError
from ..._protocol.units import parse_size
from ..session.plan import Plan
from ..storage import locks
from ..task.task import Result, Task
from ..users import dependents

_RESULT = {"format": str, "old": int, "new": int, "grows": bool, "affects_children": bool, "uneven_bitmaps": [str]}
_PREALLOCATIONS = ("off", "metadata", "falloc", "full")


def run(task: Task) -> Result:
    options = task.options
    request = {
        "change": "resize",
        **_size(options["size"], options["min_size"]),
        "preallocation": _preallocation(options["preallocation"]),
        "shrink": options["shrink"],
        "discard_data": options["discard_data"],
    }
    chain = task.open(locks.WRITER)
    image = chain.layers[0]
    try:
        plan = Plan(task, chain, [image], request, _RESULT)
    except DiskError as error:
        if error.code in (Code.SHRINK_REFUSED, Code.WOULD_LOSE_DATA) and str(options["size"]).isdigit():
            error.msg += (
                " If you wrote the size with a plus sign or a leading zero, quote it: YAML has made it a number."
            )
        raise
    changed = [image] if plan.result["affects_children"] else []
    dependents.require_none(task, dependents.Impact(chain, plan, changed))
    if plan.result["uneven_bitmaps"]:
        task.warnings.append(warning_of_uneven(plan.result["uneven_bitmaps"], image.name))
    old, new = plan.result["old"], plan.result["new"]
    old_length, new_length = image.length, plan.length_after(image)
    plan.perform()
    return {
        "format": plan.result["format"],
        "action": "grow" if plan.result["grows"] else "shrink" if plan.writes and options["shrink"] else "noop",
        "old_virtual_size": old,
        "new_virtual_size": new,
        "old_file_size": old_length,
        "new_file_size": new_length,
        "diff": {
            "before": {"path": image.name, "virtual_size": old, "file_size": old_length},
            "after": {"path": image.name, "virtual_size": new, "file_size": new_length},
        },
    }


def warning_of_uneven(bitmaps: list[str], image: str) -> str:
    return (
        f"The bitmaps {', '.join(map(repr, bitmaps[:10]))} of {image} have parts of another size in its backing "
        "files, so an incremental backup from their checkpoints will fail. Take a full backup with a new checkpoint, "
        "or merge the layers that hold them into one."
    )


def _size(size: object, min_size: object) -> Result:
    if size is None:
        return {"size": parse_size(min_size, "min_size"), "meaning": "minimum"}
    text = str(size).strip()
    if text.startswith(("+", "-")):
        return {"size": parse_size(text[1:], "size") * (-1 if text[0] == "-" else 1), "meaning": "relative"}
    return {"size": parse_size(size, "size"), "meaning": "exact"}


def _preallocation(value: object) -> str:
    """YAML reads a bare `off` as false."""
    name = str(value).lower()
    if name == "false":
        return "off"
    if name not in _PREALLOCATIONS:
        raise DiskError(Code.INVALID_ARGUMENT, f"preallocation: {value!r} is not one of {', '.join(_PREALLOCATIONS)}.")
    return name
