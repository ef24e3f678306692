"""Telling an image that an earlier run has merged and deleted from one whose path is mistyped."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence

from ..._protocol.errors import Code, DiskError
from ..session.describe import Describer, PartialChain
from ..storage import left_behind, paths
from ..storage.chain import Chain, ImageSpec
from ..storage.files import File, os_errors_as
from ..task.task import Task
from ..users import dependents
from .locked_chain import own_folders


def base_of(task: Task, image: ImageSpec, base: str | None, *, leaves_layers: bool = False) -> PartialChain | None:
    """If the image is gone, and the `base` that the task names is there and has no overlay: that base's chain.

    A task that `leaves_layers` does not delete those between the two.
    """
    path = image.path
    if not base or os.path.exists(path) or not os.path.exists(base):
        return None
    with os_errors_as(f"{path} cannot be opened"):
        os.stat(os.path.join(os.path.dirname(path), "."))
    task.sync_folders(path, base)
    with contextlib.closing(Chain(base, image.policy(base))) as chain:
        task.require_no_unfinished_merge(chain.layers[0])
        _require_no_overlay(task, chain, path, leaves_layers=leaves_layers)
    return Describer(task).in_part(base, None, image.policy(base))


def note_left_behind(task: Task, base: str, path: str, layers: Sequence[str]) -> None:
    """Call it before `path` is deleted. `layers` stay on the base, and so do any dependents that were given up."""
    if not layers and not task.scope.ignore_dependents:
        return
    if left_behind.read(base):
        left_behind.add(base, path, layers)
    elif os.path.isfile(base):
        with contextlib.suppress(OSError):
            os.utime(base)  # For `_is_older`. Some formats write to a child last, once its parent has changed.


def _require_no_overlay(task: Task, chain: Chain, path: str, *, leaves_layers: bool) -> None:
    base, note = chain.layers[0], left_behind.read(chain.layers[0].name)
    if task.scope.ignore_dependents and note and note.was_merged_from(path):
        return
    task.scope.merges = True
    search = dependents.search_around(task, chain, top=path)
    mistyped = "So this is no finished merge. Check the spelling of path."
    for overlay in search.all_resting_on(base):
        if note and note.has(overlay):
            continue
        # Without a note, only the times can tell. A device has none, and is never deleted by a merge.
        may_be_left = leaves_layers or task.scope.ignore_dependents or paths.folder_of(overlay) not in own_folders(path)
        has_no_note = not note or not note.digests
        if not os.path.isfile(overlay) or (may_be_left and has_no_note and _is_older(overlay, base)):
            task.warn(f"{overlay} still rests on {base.name}. It is taken for a layer that the merge has left behind.")
            continue
        raise DiskError(Code.NOT_FOUND, f"{path} does not exist, and {overlay} still rests on {base.name}. {mistyped}")
    for doubt in search.doubts:
        if doubt.must_be_read and not (task.scope.ignore_unreadable or task.scope.ignore_dependents):
            raise DiskError(
                Code.NOT_FOUND,
                f"{path} does not exist, and it is not known whether anything still rests on {base.name}: {doubt.why}. "
                "Check the spelling of path. If it is right, set ignore_unreadable: true.",
            )


def _is_older(overlay: str, base: File) -> bool:
    """A VM's overlay is written after its parent. One that a merge has left behind is not."""
    return not base.is_block and os.stat(overlay).st_mtime_ns < os.fstat(base.fd).st_mtime_ns
