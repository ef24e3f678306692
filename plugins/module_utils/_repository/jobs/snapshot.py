"""repo_snapshot."""

from __future__ import annotations

from typing import NamedTuple

from ..._host.task.params import Params
from ..._host.task.results import Diff
from ..._host.task.task import Task
from ..._protocol.errors import Code, DiskError
from .. import arguments, content, report, steps
from ..health import Health
from ..model import Reference, Tag, new_id
from ..report import RepoImage
from ..repository import Repository
from . import named


class SnapshotOptions(NamedTuple):
    snapshot: arguments.Named
    image: str


def read_options(params: Params) -> SnapshotOptions:
    return SnapshotOptions(arguments.read_named(params), arguments.name(params.text("image"), "image"))


class SnapshotResult(NamedTuple):
    image: RepoImage | None
    snapshot: RepoImage | None
    diff: Diff


def run(task: Task, options: SnapshotOptions) -> SnapshotResult:
    repo = Repository(task, options.snapshot.repo)
    return repo.transact(lambda: _run(repo, options.snapshot, options.image), options.snapshot.lock_timeout)


def _run(repo: Repository, wanted: arguments.Named, of: str) -> SnapshotResult:
    name, is_wanted, user_data = wanted.name, wanted.is_wanted, wanted.user_data
    repo.lock_name(name)
    image, snapshot = named.find(repo, of) if is_wanted else repo.catalog.named(of), repo.catalog.named(name)
    if snapshot:
        _require_of(repo, snapshot, of, image if is_wanted else None)
    old_image, old_snapshot = (report.entry(repo, tag) if tag else None for tag in (image, snapshot))
    new_snapshot = None
    if image and is_wanted:
        if snapshot:
            Health(repo, verify=True).require(snapshot)
            named.set_user_data(repo, snapshot, user_data)
        new_snapshot = named.outcome(repo, snapshot or _take(repo, image, name, user_data), old_snapshot, user_data)
    elif snapshot:
        steps.delete_image(repo, snapshot)
    new_image = named.outcome(repo, image, old_image) if image else None
    diff = Diff(
        {"image": report.shown(old_image), "snapshot": report.shown(old_snapshot)},
        {"image": report.shown(new_image), "snapshot": report.shown(new_snapshot)},
    )
    return SnapshotResult(new_image, new_snapshot, diff)


def _require_of(repo: Repository, snapshot: Tag, name: str, image: Tag | None) -> None:
    """A snapshot of a deleted image must not pass for one of a new image that has the same name."""
    of = snapshot.snapshot_of
    if of and of.name == name and (not image or of.id == image.id):
        return
    holder = "an image" if not of else f"a snapshot of {'an earlier ' if of.name == name else ''}{of.name!r}"
    raise DiskError(
        Code.INVALID_ARGUMENT,
        f"{snapshot.name!r} in {repo.engine.name} is {holder}, and no snapshot of the image {name!r}. "
        "Images and snapshots share one set of names: choose another.",
    )


def _take(repo: Repository, image: Tag, name: str, user_data: object) -> Tag:
    named.require_absent(repo, name)
    repo.lock_lineage(image)
    health = Health(repo, verify=True)
    health.require(image)
    size = health.size(repo.catalog.volume_of(image))
    if image.is_mutable:
        snapshot = steps.freeze(repo, image, size, name)
        if user_data is not None:
            repo.write_user_data(snapshot, user_data)
        return repo.set_strong(snapshot, True)
    # Others may rest on an immutable image, or have it open. It stays as it is, under an overlay that stays empty.
    volume = steps.overlay_for(image, image.id, size)
    content.rehearse(repo, volume)
    snapshot = Tag(new_id(), name, None, size, volume.format, volume.options, is_mutable=False)
    return steps.add(repo, snapshot._replace(snapshot_of=Reference(image.id, image.name)), volume, None, user_data)
