"""Giving up an image, whose name or device a new one is to get."""

from __future__ import annotations

from collections.abc import Collection

from ..._protocol.requests import OpenReplaced, Replaced
from ..session.session import Session
from ..storage import locks
from ..storage.chain import Chain
from ..storage.files import File
from ..task.task import Task
from ..users import dependents
from .stale_files import is_named_after


def give_up(task: Task, existing: Chain, needed: Collection[File]) -> dependents.Impact:
    """Lock its files. Of its parts, only those that are named after it go, and none that are still `needed`."""
    image, session = existing.layers[0], Session(task.sandbox)
    answer = session.call(OpenReplaced(session.introduce(existing)), Replaced)
    kept = {file.identity for file in needed}
    files = [image]
    for part in image.parts:
        is_own = answer.parts_are_its_own and is_named_after(image.real, part.real)
        if is_own and not part.is_block and part.identity not in kept:
            files.append(part)
        else:
            task.warn(f"{part.name} is kept. The old {image.name} had data in it, and the new one has none.")
    for file in files:
        file.lock(locks.WRITER)
        file.require_deletable()
    return _without_users(task, dependents.Impact(existing, deleted=files, keeps_names=True))


def give_up_device(task: Task, existing: Chain) -> None:
    device = existing.layers[0]
    device.lock(locks.WRITER)
    device.require_writable()
    _without_users(task, dependents.Impact(existing, deleted=[device], keeps_names=True))


def _without_users(task: Task, impact: dependents.Impact) -> dependents.Impact:
    task.require_no_unfinished_merge(impact.chain.layers[0])
    dependents.require_none(task, impact)
    return impact
