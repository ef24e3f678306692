"""Images as the modules return them."""

from __future__ import annotations

from .._host.task.task import Result
from .._protocol.errors import Code, DiskError
from .health import Health, shortfall
from .model import Tag
from .repository import Repository

_SHOWN = ("name", "path", "format", "size", "state", "mutable", "strategy", "options", "user_data")


def entry(repo: Repository, tag: Tag, health: Health | None = None) -> Result:
    health = health or Health(repo, verify=True)
    volume, fault = repo.catalog.volumes.get(tag.volume or ""), health.fault(tag)
    reason = fault or shortfall(repo.catalog, tag)
    return {
        "id": tag.id,
        "name": tag.name,
        "path": repo.path(tag) if volume and not tag.source else None,
        "format": volume and volume.format,
        "size": health.size(volume) if volume else tag.size,
        "state": "broken" if fault else "degraded" if reason else "optimized",
        "reason": reason,
        "mutable": tag.is_mutable,
        "strategy": tag.strategy,
        "options": dict(tag.options),
        "snapshot_of": tag.snapshot_of and tag.snapshot_of.name,
        "user_data": user_data(repo, tag),
    }


def user_data(repo: Repository, tag: Tag) -> object:
    """None if it is damaged."""
    try:
        return repo.engine.read_user_data(tag)
    except DiskError as error:
        if error.code is not Code.CORRUPT:
            raise
        warn(repo, error.msg)
        return None


def shown(image: Result | None) -> Result:
    """Its side of a diff."""
    return {key: image[key] for key in _SHOWN} if image else {}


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


def warn_of_new_path(repo: Repository, name: str, path: str, format: str) -> None:
    warn(repo, f"The image {name!r} has a new path. Its VM must now open {path} as {format}.")
