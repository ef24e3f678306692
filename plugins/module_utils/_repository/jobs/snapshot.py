"""repo_snapshot."""

from __future__ import annotations

import time
from collections.abc import Collection
from typing import NamedTuple

from ..._host.task.results import Diff
from ..._host.task.retention import Retention
from ..._host.task.task import Task
from ..._protocol.errors import Code, DiskError
from .. import content, history, report, revert, steps
from ..health import Health
from ..model import Tag
from ..report import RepoImage
from ..repository import Repository
from . import named
from .snapshot_options import Delete, Revert, SnapshotOptions, Take


class SnapshotResult(NamedTuple):
    image: RepoImage | None
    snapshot: RepoImage | None
    snapshots: list[RepoImage]
    snapshots_removed: list[str]
    diff: Diff


def run(task: Task, options: SnapshotOptions) -> SnapshotResult:
    repo, now = Repository(task, options.repo), time.time()
    of, action = options.image, options.action

    def act() -> SnapshotResult:
        if isinstance(action, Take):
            return _take(repo, of, action)
        if isinstance(action, Delete):
            return _delete(repo, of, action.name)
        if isinstance(action, Revert):
            return _revert(repo, of, action)
        return _retain(repo, of, action, now)

    return repo.transact(act, options.lock_timeout)


def _take(repo: Repository, of: str, wanted: Take) -> SnapshotResult:
    repo.lock_name(wanted.name)
    image, snapshot = named.find(repo, of), repo.catalog.named(wanted.name)
    old_image, old_snapshot, known = report.entry(repo, image), None, set(repo.catalog.tags)
    if snapshot:
        _require_of(repo, snapshot, of, image)
        health = Health(repo, verify=True)
        old_snapshot = report.entry(repo, snapshot, health)
        health.require(snapshot)
        named.set_user_data(repo, snapshot, wanted.user_data)
    else:
        snapshot = _new_snapshot(repo, image, wanted.name, wanted.user_data)
    new_snapshot = named.outcome(repo, snapshot, old_snapshot, wanted.user_data)
    new_image = named.outcome(repo, image, old_image)
    snapshots = [new_snapshot if each.name == wanted.name else each for each in _listed(repo, of, known)]
    diff = Diff(_shown(old_image, old_snapshot), _shown(new_image, new_snapshot))
    return SnapshotResult(new_image, new_snapshot, snapshots, [], diff)


def _delete(repo: Repository, of: str, name: str) -> SnapshotResult:
    repo.lock_name(name)
    image, snapshot = _entry(repo, of), repo.catalog.named(name)
    before, removed = _entry(repo, name), []
    if snapshot:
        _require_of(repo, snapshot, of, None)
        steps.delete_image(repo, snapshot)
        removed.append(name)
    diff = Diff(_shown(image, before), _shown(image, None))
    return SnapshotResult(image, None, _listed(repo, of, repo.catalog.tags), removed, diff)


def _revert(repo: Repository, of: str, wanted: Revert) -> SnapshotResult:
    request = wanted.request
    for name in filter(None, (of, request.snapshot, request.save_as)):
        repo.lock_name(name)
    image, known = named.find(repo, of), set(repo.catalog.tags)
    old_image, old_names = report.entry(repo, image), [tag.name for tag in history.snapshots_of(repo.catalog, of)]
    if not revert.has_used_token(image, request):
        snapshot = named.find(repo, request.snapshot)
        _require_of(repo, snapshot, of, image)
        if request.save_as is None and not wanted.discard_data:
            raise DiskError(
                Code.WOULD_LOSE_DATA,
                f"A revert to {snapshot.name!r} discards what the image {of!r} holds now. "
                "Keep that as a snapshot with save_as, or set discard_data: true.",
            )
        if request.save_as is not None and not repo.catalog.named(request.save_as):
            named.require_absent(repo, request.save_as)
        revert.run(repo, image, snapshot, request)
    new_image, snapshots = named.outcome(repo, image, old_image), _listed(repo, of, known)
    target = next((each for each in snapshots if each.name == request.snapshot), None)
    before = {"image": report.shown(old_image), "snapshots": old_names}
    after = {"image": report.shown(new_image), "snapshots": [each.name for each in snapshots]}
    if repo.task.changed:
        after["reverted_to"] = request.snapshot
    return SnapshotResult(new_image, target, snapshots, [], Diff(before, after))


def _retain(repo: Repository, of: str, policy: Retention, now: float) -> SnapshotResult:
    before = history.snapshots_of(repo.catalog, of)
    expired = history.expired(repo, before, policy, now)
    for snapshot in expired:
        repo.lock_name(snapshot.name)
        steps.require_deletable(repo, snapshot)
    for snapshot in expired:
        steps.delete_image(repo, snapshot)
    left = _listed(repo, of, repo.catalog.tags)
    diff = Diff({"snapshots": [tag.name for tag in before]}, {"snapshots": [each.name for each in left]})
    return SnapshotResult(_entry(repo, of), None, left, [tag.name for tag in expired], diff)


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


def _new_snapshot(repo: Repository, image: Tag, name: str, user_data: object) -> Tag:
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
    return steps.add(repo, steps.snapshot_tag(repo, image, name, volume), volume, None, user_data)


def _entry(repo: Repository, name: str) -> RepoImage | None:
    tag = repo.catalog.named(name)
    return report.entry(repo, tag) if tag else None


def _listed(repo: Repository, of: str, known: Collection[str]) -> list[RepoImage]:
    """`known` are the tags that were there before this task."""
    health, listed = Health(repo, verify=True), []
    for tag in history.snapshots_of(repo.catalog, of):
        if tag.id in known:
            listed.append(report.entry(repo, tag, health))
        else:
            listed.append(named.outcome(repo, tag, None))
    return listed


def _shown(image: RepoImage | None, snapshot: RepoImage | None) -> dict[str, object]:
    return {"image": report.shown(image), "snapshot": report.shown(snapshot)}
