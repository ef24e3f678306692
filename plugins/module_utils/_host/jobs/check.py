"""image_check."""

from __future__ import annotations

from ..._protocol.errors import Code, DiskError
from .. import locks
from ..plan import Plan
from ..task import Result, Task

_REPORT = {"corruptions": int, "leaks": int, "image_end_offset": int, "problems": [str]}


def run(task: Task) -> Result:
    repair = task.options["repair"]
    chain = task.open(locks.READER if repair == "none" else locks.WRITER)
    image = chain.layers[0]
    request = {"change": "check", "repair": repair}
    try:
        plan = Plan(task, chain, [] if repair == "none" else [image], request, {"found": _REPORT, "left": _REPORT})
    except DiskError as error:
        if error.code is Code.CORRUPT:  # Too damaged to be opened, so none of it is known to be unused.
            error.details.update(corruptions=1, leaks=0, image_end_offset=image.length, problems=[error.msg])
            error.details.update(clean=False, corruptions_fixed=0, leaks_fixed=0)
        raise
    plan.perform()
    found, left = plan.result["found"], plan.result["left"]
    result = {
        **left,
        "clean": not left["problems"],
        "corruptions_fixed": found["corruptions"] - left["corruptions"],
        "leaks_fixed": found["leaks"] - left["leaks"],
    }
    if left["corruptions"]:
        advice = "This is beyond repair: restore it from a copy." if repair == "all" else "Try repair: all."
        raise DiskError(
            Code.CORRUPT,
            f"{image.name} has {left['corruptions']} corruptions: {left['problems'][0]}. {advice}",
            **result,
        )
    before, after = ({"corruptions": report["corruptions"], "leaks": report["leaks"]} for report in (found, left))
    return {**result, "diff": {"before": before, "after": after}}
