"""Telling a `path` that an earlier run has merged and deleted from one that is mistyped."""

from __future__ import annotations

import contextlib
import os

from ..._protocol.errors import Code, DiskError
from ..jobs import info
from ..storage.chain import Chain
from ..storage.files import File, os_errors_as
from ..task.task import Result, Task
from ..users import dependents
from ..users.graph import Node
from ..users.search import Search, UserKind


def finished_base(task: Task, *, leaves_layers: bool) -> Result | None:
    """If `path` is gone and the base that the task names is there: that base's image_info entry, as far as it goes.

    A task that `leaves_layers` deletes only `path`, and not what lay between it and the base.
    """
    path, base = task.path("path"), task.path("base")
    if not path or not base or os.path.exists(path) or not os.path.exists(base):
        return None
    with os_errors_as(f"{path} cannot be opened"):
        os.stat(os.path.join(os.path.dirname(path), "."))
    task.sync_folders()
    policy = task.policy(path, [base])
    with contextlib.closing(Chain(base, policy)) as chain:
        task.require_no_unfinished_merge(chain.layers[0])
        for image in _overlays(task, chain, path):
            is_expected = leaves_layers or not dependents.is_wanted(task) or image.file.folder not in task.own_folders()
            if not is_expected or not _is_outdated(image, chain.layers[0]):
                raise DiskError(
                    Code.NOT_FOUND,
                    f"{path} does not exist, and {image.file.name} still rests on {base}. So this is no finished "
                    "merge. Check the spelling of path.",
                )
    return info.describe_in_part(task, base, policy, None, backing_chain=True)[0]


def mark_as_outdated(base: File) -> None:
    """The layers that a commit leaves on `base`. Some formats write to a child last, when its parent has changed."""
    with contextlib.suppress(OSError):
        os.utime(base.fd)


def _overlays(task: Task, chain: Chain, path: str) -> list[Node]:
    search = Search(task, chain, top=path)
    users = (user for user in search.users_of(chain.layers[0]) if user.kind in (UserKind.OVERLAY, UserKind.MAYBE))
    return [image for user in users for image in search.with_descendants(user)]


def _is_outdated(overlay: Node, base: File) -> bool:
    """A VM's overlay is written after its parent. One that a merge has left behind is not. Devices do not tell."""
    if overlay.file.status.st_rdev:
        return True
    return not base.is_block and overlay.file.status.st_mtime_ns < os.fstat(base.fd).st_mtime_ns
