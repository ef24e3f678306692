"""An image's snapshots in the order in which they were taken, and those that a policy no longer keeps."""

from __future__ import annotations

from .._host.task.retention import Dated, Retention
from . import report
from .catalog import Catalog
from .health import Health
from .model import Tag
from .repository import Repository


def snapshots_of(catalog: Catalog, name: str) -> list[Tag]:
    """Oldest first. While an image has the name, those of earlier images of that name are left out.

    Those whose place is not recorded come first, by their depth in the chain.
    """
    image, depths, found = catalog.named(name), catalog.depths(), []
    for tag in catalog.images():
        of = tag.snapshot_of
        if of and of.name == name and (not image or of.id == image.id):
            found.append(tag)
    return sorted(found, key=lambda tag: (tag.sequence or 0, depths.get(tag.volume or "", 0)))


def expired(repo: Repository, oldest_first: list[Tag], policy: Retention, now: float) -> list[Tag]:
    """A snapshot that is broken, or whose age is unknown, is kept and takes none of the places of `keep_last`."""
    if not policy.keep_last and not policy.keep_within:  # Neither age nor order matters.
        return [tag for tag in oldest_first if policy.matches(tag.name)]
    health, dated, latest = Health(repo, verify=True), [], 0
    undated, broken = [], []
    for tag in oldest_first:
        if tag.created is not None and tag.created <= now:
            latest = max(latest, tag.created)
        if not policy.matches(tag.name):
            continue
        if tag.created is None or tag.sequence is None:
            undated.append(tag)
        elif health.fault(tag):
            broken.append(tag)
        else:  # If the clock was behind, it is still no older than those before it.
            dated.append(Dated(tag.name, max(tag.created, latest)))
    _warn_of_kept(repo, undated, "have no recorded time")
    _warn_of_kept(repo, broken, "are broken")
    names = set(policy.expired(dated, now))
    return [tag for tag in oldest_first if tag.name in names]


def _warn_of_kept(repo: Repository, kept: list[Tag], reason: str) -> None:
    if kept:
        names = ", ".join(repr(tag.name) for tag in kept)
        report.warn(repo, f"These snapshots {reason}, and so are kept until they are deleted by name: {names}.")
