"""image_merge."""

from __future__ import annotations

from ..._protocol.errors import Code, DiskError
from ..merge import flow
from ..merge.offline import OfflineEngine
from ..merge.options import MergeOptions, MergeResult
from ..task.params import Params
from ..task.task import Task


def read_options(params: Params) -> MergeOptions:
    keep, image = read_keep(params), params.image()
    return MergeOptions(
        image=image,
        keep=keep,
        top=params.optional_path("top", beside=image.path),
        base=params.optional_path("base", beside=image.path),
        prune_bitmaps=params.flag("prune_bitmaps"),
        defer_delete=params.flag("defer_delete"),
        ignore_snapshots=params.flag("ignore_snapshots"),
        verify=params.flag("verify"),
    )


def read_keep(params: Params) -> int:
    keep = params.optional_number("keep")
    if keep is None:
        return 1
    if keep < 0:
        raise DiskError(Code.INVALID_ARGUMENT, f"keep: {keep} is negative. It is the number of overlays to leave.")
    return keep


def run(task: Task, options: MergeOptions) -> MergeResult:
    return flow.merge(task, options, OfflineEngine(task))
