"""image_measure."""

from __future__ import annotations

from ..._protocol.errors import Code, DiskError
from ..._protocol.units import parse_size
from ..session.session import Session
from ..storage import locks
from ..task.task import Result, Task

_RESULT = dict.fromkeys(("required", "fully_allocated", "bitmaps", "virtual_size", "allocated_bytes"), int)


def run(task: Task) -> Result:
    options = task.options
    if options["path"] is None and (options["snapshot"] is not None or options["format"] is not None):
        raise DiskError(Code.INVALID_ARGUMENT, "snapshot and format describe a source image, so they need path.")
    size = None if options["size"] is None else parse_size(options["size"], "size")
    chain = None if options["path"] is None else task.open(locks.READER)
    session = Session(task.sandbox)
    result = session.ask(
        "measure",
        {**_RESULT, "warnings": [str]},
        image=chain and session.introduce(chain),
        format=task.format(),
        size=size,
        snapshot=options["snapshot"],
        target_format=task.format("target_format"),
        target_options=options["target_options"] or {},
    )
    task.warn(*result.pop("warnings"))
    return result
