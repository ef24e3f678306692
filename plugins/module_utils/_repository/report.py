"""Images as the modules return them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, NamedTuple

from .._protocol.errors import Code, DiskError
from .health import Health, shortfall
from .model import Strategy, Tag, VolumeFormat
from .repository import Repository

State = Literal["optimized", "degraded", "broken"]

_SHOWN = ("name", "path", "format", "size", "state", "mutable", "strategy", "options", "user_data")


class RepoImage(NamedTuple):
    id: str | None
    name: str
    path: str | None
    format: VolumeFormat | None
    size: int
    state: State
    reason: str | None
    mutable: bool
    strategy: Strategy
    options: Mapping[str, str]
    snapshot_of: str | None
    created: int | None
    user_data: object


def entry(repo: Repository, tag: Tag, health: Health | None = None) -> RepoImage:
    health = health or Health(repo, verify=True)
    volume = repo.catalog.volumes.get(tag.volume or "")
    state: State = "optimized"
    if reason := health.fault(tag):
        state = "broken"
    elif reason := shortfall(repo.catalog, tag):
        state = "degraded"
    return RepoImage(
        id=tag.id,
        name=tag.name,
        path=repo.path(tag) if volume and not tag.source else None,
        format=volume.format if volume else None,
        size=health.size(volume) if volume else tag.size,
        state=state,
        reason=reason,
        mutable=tag.is_mutable,
        strategy=tag.strategy,
        options=tag.options,
        snapshot_of=tag.snapshot_of.name if tag.snapshot_of else None,
        created=tag.created,
        user_data=user_data(repo, tag),
    )


def user_data(repo: Repository, tag: Tag) -> object:
    """None if it is damaged."""
    try:
        return repo.engine.read_user_data(tag)
    except DiskError as error:
        if error.code is not Code.CORRUPT:
            raise
        warn(repo, error.msg)
        return None


def shown(image: RepoImage | None) -> dict[str, object]:
    """Its side of a diff."""
    return {key: getattr(image, key) for key in _SHOWN} if image else {}


def warn(repo: Repository, warning: str) -> None:
    if warning not in repo.task.warnings[-100:]:
        repo.task.warnings.append(warning)


def warn_of_damage(repo: Repository) -> None:
    """What no fix can deal with."""
    catalog = repo.catalog
    if catalog.doubt:
        warn(
            repo,
            f"Nothing in {repo.engine.name} is cleaned or merged, since a broken image may need it: {catalog.doubt}. "
            "Restore what is lost, or delete the image.",
        )
    for volume in catalog.volumes.values():
        if volume.damage and volume.is_filled and not catalog.tags_on(volume):
            path = repo.engine.volume_path(volume)
            warn(repo, f"{path} belongs to no image, but is kept since {volume.damage}. Remove it if it is not wanted.")


def warn_of_new_path(repo: Repository, name: str, path: str | None, format: str | None) -> None:
    warn(repo, f"The image {name!r} has a new path. Its VM must now open {path} as {format}.")
