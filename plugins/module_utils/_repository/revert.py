"""Giving an image the content of one of its snapshots, under the path that it has.

Saving the present state is a snapshot like any other, and is complete before the revert begins. The revert is sealed
by one move of the image's tag, which also records the token. Whether an image still reads as a snapshot is always
told from its content, so a second run trusts nothing that a crash or a guest could have made stale.
"""

from __future__ import annotations

import hashlib
import json
from contextlib import ExitStack
from typing import NamedTuple

from .._host import log
from .._host.storage.chain import ImageSpec
from .._protocol.errors import Code, DiskError
from . import content, steps
from .health import Health
from .model import Tag, Volume, new_id
from .repository import Repository

MOST_TOKENS = 64


class Request(NamedTuple):
    """`snapshot` and `save_as` are names."""

    snapshot: str
    save_as: str | None
    token: str | None


class _Successor(NamedTuple):
    """The image's next volume. It is an overlay, unless it has a `source` to copy."""

    volume: Volume
    source: ImageSpec | None


def has_used_token(image: Tag, request: Request) -> bool:
    return request.token is not None and _key(request.token, request.snapshot) in image.tokens


def run(repo: Repository, image: Tag, snapshot: Tag, request: Request) -> None:
    """The caller has made sure that the present content is either to be saved or may be discarded."""
    if not image.is_mutable:
        raise DiskError(
            Code.NOT_ALLOWED,
            f"The image {image.name!r} is immutable, and cannot be reverted. "
            f"Make a new image with {snapshot.name!r} as the parent.",
        )
    key, saved = _key(request.token, snapshot.id), None
    if request.save_as is not None:
        saved = _saved_earlier(repo, image, request.save_as, key)
    repo.lock(repo.catalog.volume_of(image))
    health = Health(repo, verify=True)
    for tag in filter(None, (image, snapshot, saved)):
        repo.lock_lineage(tag)
        health.require(tag)

    with ExitStack() as held:
        old = repo.catalog.volume_of(image)
        content.hold(repo, old, held)
        successor = None
        if image.size > old.size or not _reads_as(repo, health, image, snapshot):
            if saved:
                _require_saved(repo, health, image, saved)
            if saved or request.save_as is None:
                _require_no_internal_snapshots(repo, health, image)
            successor = _rehearse(repo, health, image, snapshot)
        if saved or request.save_as is None:
            _finish(repo, image, successor, request, held)
            return

    saved = _save(repo, image, health.size(old), request.save_as, key)
    image = repo.catalog.tags[image.id]
    with ExitStack() as held:
        content.hold(repo, repo.catalog.volume_of(image), held)
        if not repo.task.check_mode:  # A VM may have run since.
            _require_saved(repo, Health(repo, verify=True), image, saved)
        _finish(repo, image, successor, request, held)


def _key(token: str | None, snapshot: str) -> str:
    return hashlib.sha256(json.dumps([token, snapshot]).encode()).hexdigest()


def _saved_earlier(repo: Repository, image: Tag, name: str, key: str) -> Tag | None:
    """The snapshot that an earlier run of this very revert has taken."""
    saved = repo.catalog.named(name)
    if saved and saved.saved_for != key:
        raise DiskError(
            Code.INVALID_ARGUMENT,
            f"{name!r} exists in {repo.engine.name}, and was not saved by this revert of {image.name!r}. "
            "Choose another name for save_as.",
        )
    return saved


def _reads_as(repo: Repository, health: Health, image: Tag, snapshot: Tag) -> bool:
    """True only if it does. Both are verified.

    An image reads as the layer that it rests on through blank overlays. That must be the snapshot, or a copy of it.
    """
    catalog = repo.catalog
    top, wanted = catalog.volume_of(image), catalog.volume_of(snapshot)
    layer, overlays = top, 0
    while layer.id != wanted.id:
        if layer.leaving or health.size(layer) != health.size(wanted):
            return False
        if not layer.parent:
            break
        layer, overlays = catalog.volume_of(catalog.tags[layer.parent]), overlays + 1
    if overlays and not content.is_blank(repo, top, overlays):
        return False
    return layer.id == wanted.id or content.is_copy(repo, layer, of=wanted)


def _require_saved(repo: Repository, health: Health, image: Tag, saved: Tag) -> None:
    health.require(image)
    health.require(saved)
    if not _reads_as(repo, health, image, saved):
        raise DiskError(
            Code.WOULD_LOSE_DATA,
            f"The image {image.name!r} has changed since it was saved as {saved.name!r}. To revert it, choose another "
            "name for save_as, or replace that with discard_data: true.",
        )


def _require_no_internal_snapshots(repo: Repository, health: Health, image: Tag) -> None:
    if health.has_snapshots(repo.catalog.volume_of(image)):
        raise DiskError(
            Code.WOULD_LOSE_DATA,
            f"{repo.path(image)} has internal snapshots, which a revert would lose. "
            "Delete them first, or keep them with a new name in save_as.",
        )


def _rehearse(repo: Repository, health: Health, image: Tag, snapshot: Tag) -> _Successor:
    """A path ends in its format, so a raw image stays raw, and gets a copy."""
    old, size = repo.catalog.volume_of(image), health.size(repo.catalog.volume_of(snapshot))
    content.require_unused(repo, old, keeps_path=True)
    if old.format == "raw":
        successor = _Successor(Volume(new_id(), "raw", size, old.options), content.as_source(repo, snapshot))
    else:
        successor = _Successor(steps.overlay_for(image, snapshot.id, size), None)
    content.rehearse(repo, successor.volume, successor.source)
    if health.has_bitmaps(old):
        repo.task.warn(f"The bitmaps of {image.name!r} do not survive a revert. Its next backup must be a full one.")
    return successor


def _save(repo: Repository, image: Tag, size: int, name: str, key: str) -> Tag:
    """An overlay would take a raw image's path away, so that is copied."""
    old = repo.catalog.volume_of(image)
    if old.format == "raw":
        volume, source = Volume(new_id(), "raw", size, {}), content.as_source(repo, image)
        content.rehearse(repo, volume, source)
        return steps.add(repo, steps.snapshot_tag(repo, image, name, volume, key), volume, source, None, like=old)
    # Without an unfinished growth, so that the image goes on reading as what is saved.
    return repo.set_strong(steps.freeze(repo, image._replace(size=min(image.size, size)), size, name, key), True)


def _finish(repo: Repository, image: Tag, successor: _Successor | None, request: Request, held: ExitStack) -> None:
    """Without a `successor` the image reads as the snapshot already. The token must be remembered all the same."""
    tokens = image.tokens
    if request.token is not None:
        tokens = (*tokens, _key(request.token, request.snapshot))[-MOST_TOKENS:]
    if successor:
        if not repo.task.check_mode:
            log.line(f"reverting the image {image.name} to {request.snapshot}")
        steps.roll_back(repo, image, successor.volume, successor.source, tokens, held)
    else:
        repo.write_tag(image, tokens=tokens)
