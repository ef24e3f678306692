"""image_resize."""

from __future__ import annotations

from typing import Literal, NamedTuple, get_args

from ..._protocol.changes import Preallocation, ResizeOutcome, ResizeRequest, SizeMeaning
from ..._protocol.errors import Code, DiskError
from ..._protocol.units import parse_size
from ..._protocol.wire import Format
from ..session.plan import plan_for_top
from ..storage import locks
from ..storage.chain import ImageSpec
from ..task.params import Params
from ..task.results import Diff
from ..task.task import Task
from ..users import dependents

Action = Literal["grow", "shrink", "noop"]

_PREALLOCATIONS: tuple[Preallocation, ...] = get_args(Preallocation)


class NewSize(NamedTuple):
    """A size that `is_bare_number` may not be what the user wrote, since YAML drops a plus sign."""

    request: ResizeRequest
    is_bare_number: bool = False


class ResizeOptions(NamedTuple):
    image: ImageSpec
    size: NewSize


def read_options(params: Params) -> ResizeOptions:
    size = read_size(params)
    return ResizeOptions(params.image(), size)


def read_size(params: Params) -> NewSize:
    given = params.raw("size")
    size, meaning = _size(given, params.raw("min_size"))
    request = ResizeRequest(
        size=size,
        meaning=meaning,
        preallocation=checked_preallocation(params.raw("preallocation")),
        shrink=params.flag("shrink"),
        discard_data=params.flag("discard_data"),
    )
    return NewSize(request, is_bare_number=str(given).isdigit())


class ResizeResult(NamedTuple):
    format: Format
    action: Action
    old_virtual_size: int
    new_virtual_size: int
    old_file_size: int
    new_file_size: int
    diff: Diff


def run(task: Task, options: ResizeOptions) -> ResizeResult:
    chain = task.open(options.image, locks.WRITER)
    image, request = chain.layers[0], options.size.request
    try:
        plan = plan_for_top(task, chain, options.image.format, request, ResizeOutcome)
    except DiskError as error:
        if error.code in (Code.SHRINK_REFUSED, Code.WOULD_LOSE_DATA) and options.size.is_bare_number:
            error.msg += (
                " If you wrote the size with a plus sign or a leading zero, quote it: YAML has made it a number."
            )
        raise
    outcome = plan.outcome
    dependents.require_none(task, dependents.Impact(chain, plan, changed=[image] if outcome.affects_children else []))
    if outcome.uneven_bitmaps:
        task.warn(warning_of_uneven(outcome.uneven_bitmaps, image.name))
    old_length, new_length = image.length, plan.length_after(image)
    plan.perform()
    action: Action = "noop"
    if outcome.grows:
        action = "grow"
    elif plan.writes and request.shrink:
        action = "shrink"
    diff = Diff(
        {"path": image.name, "virtual_size": outcome.old_size, "file_size": old_length},
        {"path": image.name, "virtual_size": outcome.new_size, "file_size": new_length},
    )
    return ResizeResult(outcome.format, action, outcome.old_size, outcome.new_size, old_length, new_length, diff)


def warning_of_uneven(bitmaps: list[str], image: str) -> str:
    return (
        f"The bitmaps {', '.join(map(repr, bitmaps[:10]))} of {image} have parts of another size in its backing "
        "files, so an incremental backup from their checkpoints will fail. Take a full backup with a new checkpoint, "
        "or merge the layers that hold them into one."
    )


def _size(size: object, min_size: object) -> tuple[int, SizeMeaning]:
    if size is None:
        return parse_size(min_size, "min_size"), "minimum"
    text = str(size).strip()
    if text.startswith("+"):
        return parse_size(text[1:], "size"), "more"
    if text.startswith("-"):
        return parse_size(text[1:], "size"), "less"
    return parse_size(size, "size"), "exact"


def checked_preallocation(value: object) -> Preallocation:
    """YAML reads a bare `off` as false."""
    name = "off" if str(value).lower() == "false" else str(value).lower()
    for known in _PREALLOCATIONS:
        if known == name:
            return known
    raise DiskError(Code.INVALID_ARGUMENT, f"preallocation: {value!r} is not one of {', '.join(_PREALLOCATIONS)}.")
