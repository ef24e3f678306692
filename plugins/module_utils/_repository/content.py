"""All that is done to the inside of volumes. The sandbox does it, and is always told the recorded format.

A function that takes `held` leaves qemu's locks there, so that no VM can start between a change and its seal.
"""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NamedTuple

from .._host.jobs import commit, convert, create, info, rebase, resize
from .._host.session.session import Session
from .._host.storage import locks
from .._host.storage.chain import Chain
from .._host.storage.files import File, os_errors_as
from .._host.storage.new_file import copy_attributes
from .._host.storage.paths import Policy
from .._host.task.subtask import Subtask
from .._host.task.task import FileOptions, Result, Task
from .._host.users import dependents
from .._host.users.search import Search, UserKind
from .._protocol.errors import Code, DiskError
from .._protocol.wire import Message
from .model import Tag, Volume
from .repository import Repository

# A reference never leaves the volumes' folder. A volume that takes another's place gets its owner and mode.
_FIXED = {"allowed_paths": ["."], "ignore_snapshots": False, "passes_on_access": True}


class Source(NamedTuple):
    """An image to be copied, with its whole chain."""

    path: str
    format: str | None
    allowed_paths: Sequence[str] = (".",)


def as_source(repo: Repository, tag: Tag) -> Source:
    return Source(repo.path(tag), repo.catalog.volume_of(tag).format)


def describe(repo: Repository, volume: Volume) -> Result:
    """Its image_info entry. This takes no locks."""
    path = repo.engine.volume_path(volume)
    return info.describe(repo.task, path, Policy(path, []), volume.format, backing_chain=False)


def measure_overlap(repo: Repository, volume: Volume, *, quick: bool) -> Message:
    """See `_operations/overlap.py`. This takes no locks."""
    path = repo.engine.volume_path(volume)
    with contextlib.closing(Chain(path, Policy(path, ["."]))) as chain:
        session, shape = Session(repo.task.sandbox), {"own": int, "inherited": int, "needs_parent": bool}
        return session.ask("overlap", shape, image=session.introduce(chain), format=volume.format, quick=quick)


def size_of(task: Task, source: Source) -> int:
    """Raises unless it can be copied right now."""
    with Subtask(task, source._asdict()) as job:
        Session(job.sandbox).survey(job.open(locks.READER), job.format())
        entry = info.describe(job, source.path, job.policy(source.path), job.format(), backing_chain=False)
    return int(entry["details"].get("largest_size", entry["virtual_size"]))


def is_in_use(repo: Repository, volume: Volume) -> bool:
    with ExitStack() as held:
        file = _open(repo, volume, held)
        return bool(file and file.in_use)


def require_idle(repo: Repository, *volumes: Volume) -> None:
    for volume in volumes:
        if is_in_use(repo, volume):
            raise _in_use(repo, volume)


def hold(repo: Repository, volume: Volume, held: ExitStack) -> None:
    """Refuse a volume that anyone has open, keep writers away from it, and make what it holds durable."""
    if file := _open(repo, volume, held):
        try:
            file.lock(locks.READER)
        except DiskError as error:
            raise _in_use(repo, volume) if error.code is Code.IN_USE else error from None
        if file.in_use:
            raise _in_use(repo, volume)
        if not repo.task.check_mode:
            file.sync()


def seize(repo: Repository, volume: Volume, held: ExitStack) -> None:
    """Keep everyone away from a volume that is to be deleted."""
    require_idle(repo, volume)
    if file := _open(repo, volume, held):
        file.lock(locks.WRITER)


def require_unused(repo: Repository, volume: Volume) -> None:
    """Refuse to delete a volume, or to take its path away, while an image from outside the repository rests on it."""
    path = repo.engine.volume_path(volume)
    if os.path.isfile(path):
        with contextlib.closing(Chain(path, Policy(path, []))) as chain:
            dependents.require_none(repo.task, dependents.Impact(chain, deleted=chain.layers))


def is_shared(repo: Repository, volume: Volume) -> bool:
    """Whether anything outside the repository uses a volume, such as a backup that was made with hard links."""
    path = repo.engine.volume_path(volume)
    with contextlib.closing(Chain(path, Policy(path, []))) as chain:
        return any(user.kind is not UserKind.SYMLINK for user in Search(repo.task, chain).users_of(chain.layers[0]))


def rehearse(repo: Repository, volume: Volume, source: Source | None = None) -> None:
    """Raise what `fill` would. Only check mode reads the source to tell whether there is room."""
    with ExitStack() as held:
        path = repo.engine.trial_path(volume)
        _make(repo, volume, path, source if repo.task.check_mode else None, held, rehearse=True)


def fill(repo: Repository, volume: Volume, source: Source | None, held: ExitStack, like: Volume | None) -> Volume:
    """Give a new volume its content: all of it, or after a crash none. It has the owner, mode and labels of `like`."""
    repo.mark_simulated(volume)
    if not repo.task.check_mode:
        model = _open(repo, like, held) if like else None
        imitate = _imitating(model) if model else None
        with repo.aside():
            _make(repo, volume, repo.engine.volume_path(volume), source, held, file_options=imitate)
    repo.catalog.put(volume := volume._replace(is_filled=True, is_writable=True))
    return volume


def grow(repo: Repository, volume: Volume, size: int, *, rehearse: bool = False) -> None:
    options: Result = {"size": None, "min_size": size, "shrink": False, "discard_data": False}
    options["preallocation"] = volume.options.get("preallocation", "off")
    with _on(repo, volume, rehearse=rehearse, **options) as job, contextlib.nullcontext() if rehearse else repo.aside():
        job.perform(resize.run)


def pull_up(repo: Repository, volume: Volume, parent: str | None, *, rehearse: bool = False) -> None:
    """Rest on the tag `parent`, after taking in whatever would otherwise read differently."""
    parent_format = repo.catalog.volume_of(repo.catalog.tags[parent]).format if parent else None
    options = {"backing_file": repo.reference(parent), "backing_format": parent_format, "unsafe": False}
    with _on(repo, volume, rehearse=rehearse, **options) as job, contextlib.nullcontext() if rehearse else repo.aside():
        job.perform(rebase.run)


def push_down(repo: Repository, volume: Volume, base: Volume, held: ExitStack) -> None:
    """Make `base` read as `volume` does, and take on its owner, mode and labels. `volume` is not written."""
    job = held.enter_context(_on(repo, volume, base=repo.engine.volume_path(base), overlay="keep"))
    with repo.aside():
        job.perform(commit.run)
    model, target = _open(repo, volume, held), _open(repo, base, held)
    if model and target:
        with os_errors_as(f"{target.name} cannot be given the owner and mode of {model.name}"):
            copy_attributes(model.fd, target.fd)
            os.fsync(target.fd)


def _fixed(repo: Repository) -> Result:
    return {**_FIXED, "ignore_unreadable": repo.task.options.get("ignore_unreadable", False)}


def _on(repo: Repository, volume: Volume, *, rehearse: bool = False, **options: object) -> Subtask:
    own = {"path": repo.engine.volume_path(volume), "format": volume.format}
    return Subtask(repo.task, {**_fixed(repo), **own, **options}, rehearsal=rehearse)


def _make(
    repo: Repository,
    volume: Volume,
    path: str,
    source: Source | None,
    held: ExitStack,
    *,
    rehearse: bool = False,
    file_options: FileOptions | None = None,
) -> None:
    options: Result
    if source:
        options = {**source._asdict(), "dest": path, "target_format": volume.format, "target_options": volume.options}
        options.update(snapshot=None, compress=False, force=False)
    else:
        parent = repo.catalog.tags.get(volume.parent or "")
        options = {"path": path, "size": volume.size, "format": volume.format, "options": volume.options}
        options.update(backing_file=repo.reference(volume.parent) or None)
        options.update(backing_format=parent and repo.catalog.volume_of(parent).format)
    job = Subtask(repo.task, {**_fixed(repo), **options}, rehearsal=rehearse, file_options=file_options)
    with ExitStack() as own:  # A job that fails lets go of its draft at once, so that the volume can be deleted.
        own.enter_context(job).perform(convert.run if source else create.run)
        held.push(own.pop_all())
    if source:  # In check mode the rehearsal is all that reads it.
        repo.task.warn(*job.warnings)


def _imitating(model: File) -> FileOptions:
    """From its first byte on, a draft is as private as the volume that it succeeds."""

    def imitate(path: str, is_draft: bool) -> bool:
        if is_draft:
            with os_errors_as(f"{path} cannot be given the owner and mode of {model.name}"), open(path, "rb") as draft:
                copy_attributes(model.fd, draft.fileno())
                mode = stat.S_IMODE(os.fstat(draft.fileno()).st_mode)
                if not mode & stat.S_IWUSR:
                    os.fchmod(draft.fileno(), mode | stat.S_IWUSR)
        return False

    return imitate


def _open(repo: Repository, volume: Volume, held: ExitStack) -> File | None:
    """None for a volume that has no content."""
    path = repo.engine.volume_path(volume)
    return held.enter_context(contextlib.closing(File(path, Policy(path, [])))) if os.path.isfile(path) else None


def _in_use(repo: Repository, volume: Volume) -> DiskError:
    names = [tag.name for tag in repo.catalog.tags_on(volume) if tag.is_strong]
    subject = f"The image {names[0]!r} in {repo.engine.name}" if names else repo.engine.volume_path(volume)
    return DiskError(Code.IN_USE, f"{subject} is in use by another process. Stop the VM or tool that has it open.")
