"""All that is done to the inside of volumes. The sandbox does it, and is always told the recorded format.

A function that takes `held` leaves qemu's locks there, so that no VM can start between a change and its seal.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from contextlib import ExitStack

from .._host.jobs import commit, convert, create, rebase, resize
from .._host.publish import source as sources
from .._host.session.describe import Describer
from .._host.session.session import Session
from .._host.storage import locks
from .._host.storage.chain import Chain, ImageSpec
from .._host.storage.files import File, os_errors_as
from .._host.storage.new_file import copy_attributes, imitating
from .._host.storage.paths import Policy
from .._host.task.params import BackingFile, FileOptions
from .._host.task.task import Task
from .._host.users import dependents
from .._host.users.search import Search, UserKind
from .._protocol.changes import CommitOutcome, CommitRequest, ResizeRequest
from .._protocol.errors import Code, DiskError
from .._protocol.requests import (
    BuildDifference,
    CompareBuild,
    LayerDescription,
    MeasureOverlap,
    NewImage,
    Overlap,
    Rehearsal,
    Rehearse,
)
from .model import Tag, Volume
from .repository import Repository


def as_source(repo: Repository, tag: Tag) -> ImageSpec:
    """An image to be copied, with its whole chain."""
    return ImageSpec(repo.path(tag), repo.catalog.volume_of(tag).format)


def describe(repo: Repository, volume: Volume) -> LayerDescription:
    """This takes no locks."""
    path = repo.engine.volume_path(volume)
    return Describer(repo.task).whole(path, volume.format, Policy(path, []), backing_chain=False)[0].image


def measure_overlap(repo: Repository, volume: Volume, *, quick: bool) -> Overlap:
    """This takes no locks."""
    image = _image_of(repo, volume)
    with contextlib.closing(Chain(image.path, image.policy())) as chain:
        session = Session(repo.task.sandbox)
        return session.call(MeasureOverlap(session.image(chain, image.format), quick), Overlap)


def is_blank(repo: Repository, volume: Volume, layers: int) -> bool:
    """Whether so many layers, from `volume` down, hold neither data nor zeros. This reads tables and takes no locks."""
    image = _image_of(repo, volume)
    change = CommitRequest(
        0, layers, "empty", None, [], None, takes_over=False, resumes=False, ignore_snapshots=True, steps=[]
    )
    with contextlib.closing(Chain(image.path, image.policy())) as chain:
        session = Session(repo.task.sandbox)
        outcome = session.call(Rehearse(session.image(chain, image.format), None, change), Rehearsal).outcome
    return isinstance(outcome, CommitOutcome) and not outcome.bytes_committed and not outcome.bytes_zeroed


def is_copy(repo: Repository, volume: Volume, of: Volume) -> bool:
    """Whether a volume that has no parent reads as `of` does. This reads to the first difference and takes no locks."""
    copy, source = _image_of(repo, volume), _image_of(repo, of)
    with ExitStack() as opened:
        ours, theirs = (opened.enter_context(contextlib.closing(Chain(it.path, it.policy()))) for it in (copy, source))
        session = Session(repo.task.sandbox)
        wanted = NewImage(copy.path, volume.format, {}, source=session.image(theirs, source.format))
        return session.call(CompareBuild(wanted, session.introduce(ours)), BuildDifference).difference is None


def size_of(task: Task, source: ImageSpec) -> int:
    """Raises unless it can be copied right now."""
    with task.step() as step:
        return sources.size_of(step, sources.open_source(step, source, sources.Expected(), source.path, "qcow2"))


def size_of_import(repo: Repository, source: ImageSpec, expected: sources.Expected) -> int:
    """It stays open, so that it is checked and unpacked only once."""
    if source.path not in repo.imports:
        repo.imports[source.path] = sources.open_source(repo.task, source, expected, repo.engine.name, "qcow2")
    return sources.size_of(repo.task, repo.imports[source.path])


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


def require_unused(repo: Repository, volume: Volume, *, keeps_path: bool = False) -> None:
    """Refuse to delete a volume, or to take its path away, while an image from outside the repository rests on it.

    If the image `keeps_path`, links to that still lead to it afterwards.
    """
    path = repo.engine.volume_path(volume)
    if os.path.isfile(path):
        with contextlib.closing(Chain(path, Policy(path, []))) as chain:
            dependents.require_none(repo.task, dependents.Impact(chain, deleted=chain.layers, keeps_names=keeps_path))


def is_shared(repo: Repository, volume: Volume) -> bool:
    """Whether anything outside the repository uses a volume, such as a backup that was made with hard links."""
    path = repo.engine.volume_path(volume)
    with contextlib.closing(Chain(path, Policy(path, []))) as chain:
        return any(user.kind is not UserKind.SYMLINK for user in Search(repo.task, chain).users_of(chain.layers[0]))


def rehearse(repo: Repository, volume: Volume, source: ImageSpec | None = None) -> None:
    """Raise what `fill` would. Only check mode reads the source to tell whether there is room."""
    with ExitStack() as held:
        path = repo.engine.trial_path(volume)
        _make(repo, volume, path, source if repo.task.check_mode else None, held, rehearse=True)


def fill(repo: Repository, volume: Volume, source: ImageSpec | None, held: ExitStack, like: Volume | None) -> Volume:
    """Give a new volume its content: all of it, or after a crash none. It has the owner, mode and labels of `like`."""
    repo.mark_simulated(volume)
    if not repo.task.check_mode:
        model = _open(repo, like, held) if like else None
        imitate = imitating(model) if model else None
        with repo.aside():
            _make(repo, volume, repo.engine.volume_path(volume), source, held, file_options=imitate)
    repo.catalog.put(volume := volume._replace(is_filled=True, is_writable=True))
    return volume


def grow(repo: Repository, volume: Volume, size: int, *, rehearse: bool = False) -> None:
    preallocation = resize.checked_preallocation(volume.options.get("preallocation", "off"))
    request = ResizeRequest(size, "minimum", preallocation, shrink=False, discard_data=False)
    with _moving_data(repo, rehearse=rehearse) as step:
        resize.run(step, resize.ResizeOptions(_image_of(repo, volume), resize.NewSize(request)))


def pull_up(repo: Repository, volume: Volume, parent: str | None, *, rehearse: bool = False) -> None:
    """Rest on the tag `parent`, after taking in whatever would otherwise read differently."""
    image = _image_of(repo, volume)
    options = rebase.RebaseOptions(image, _backing_file(repo, image.path, parent), warns_of_access=False)
    with _moving_data(repo, rehearse=rehearse) as step:
        rebase.run(step, options)


def push_down(repo: Repository, volume: Volume, base: Volume, held: ExitStack) -> None:
    """Make `base` read as `volume` does, and take on its owner, mode and labels. `volume` is not written."""
    step = held.enter_context(repo.task.step())
    options = commit.CommitOptions(
        _image_of(repo, volume), repo.engine.volume_path(base), "keep", warns_of_access=False
    )
    with repo.aside():
        commit.run(step, options)
    model, target = _open(repo, volume, held), _open(repo, base, held)
    if model and target:
        with os_errors_as(f"{target.name} cannot be given the owner and mode of {model.name}"):
            copy_attributes(model.fd, target.fd)
            os.fsync(target.fd)


def _image_of(repo: Repository, volume: Volume) -> ImageSpec:
    """Its references may not leave the volumes' folder."""
    return ImageSpec(repo.engine.volume_path(volume), volume.format, allowed_paths=["."])


def _backing_file(repo: Repository, child: str, parent: str | None) -> BackingFile | None:
    if not parent:
        return None
    name, format = repo.reference(parent), repo.catalog.volume_of(repo.catalog.tags[parent]).format
    return BackingFile(name, os.path.join(os.path.dirname(child), name), format)


@contextlib.contextmanager
def _moving_data(repo: Repository, *, rehearse: bool) -> Iterator[Task]:
    with repo.task.step(rehearsal=rehearse) as step, contextlib.nullcontext() if rehearse else repo.aside():
        yield step


def _make(
    repo: Repository,
    volume: Volume,
    path: str,
    source: ImageSpec | None,
    held: ExitStack,
    *,
    rehearse: bool = False,
    file_options: FileOptions | None = None,
) -> None:
    format, options = volume.format, dict[str, object](volume.options)
    with ExitStack() as own:  # A job that fails lets go of its draft at once, so that the volume can be deleted.
        step = own.enter_context(repo.task.step(rehearsal=rehearse))
        if source:
            wanted = convert.ConvertOptions(source, path, format, options, file_options=file_options)
            convert.run(step, wanted, repo.imports.get(source.path))
            repo.task.warn(*step.warnings)  # In check mode the rehearsal is all that reads the source.
        else:
            parent = _backing_file(repo, path, volume.parent)
            create.run(step, create.CreateOptions(path, format, volume.size, options, parent, ["."], file_options))
        held.push(own.pop_all())


def _open(repo: Repository, volume: Volume, held: ExitStack) -> File | None:
    """None for a volume that has no content."""
    path = repo.engine.volume_path(volume)
    return held.enter_context(contextlib.closing(File.alone(path))) if os.path.isfile(path) else None


def _in_use(repo: Repository, volume: Volume) -> DiskError:
    names = [tag.name for tag in repo.catalog.tags_on(volume) if tag.is_strong]
    subject = f"The image {names[0]!r} in {repo.engine.name}" if names else repo.engine.volume_path(volume)
    return DiskError(Code.IN_USE, f"{subject} is in use by another process. Stop the VM or tool that has it open.")
