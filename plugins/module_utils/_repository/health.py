"""Whether an image is optimized, degraded or broken."""

from __future__ import annotations

from .._protocol.errors import Code, DiskError
from .._protocol.requests import LayerDescription
from . import content
from .catalog import Catalog
from .model import Tag, Volume
from .repository import Repository

_OF_THE_FILE = (Code.CORRUPT, Code.UNSUPPORTED, Code.NOT_FOUND, Code.IO_ERROR, Code.SANDBOX_FAILED)


class Health:
    """It looks at each tag once, so make a new one after a change. To `verify` is to have volumes' headers read too."""

    def __init__(self, repo: Repository, *, verify: bool) -> None:
        self._repo = repo
        self._verify = verify
        self._faults: dict[str, str | None] = {}
        self._verified: dict[str, LayerDescription] = {}

    def fault(self, tag: Tag) -> str | None:
        """Why it is broken. A tag's damaged record does not matter to its dependents, which need only its path."""
        if tag.is_strong and tag.damage:
            return tag.damage
        catalog, trail, entered = self._repo.catalog, [tag], {tag.id}
        while trail:
            below = catalog.below(top := trail[-1])
            unknown = next((parent for parent in below if parent.id not in self._faults), None)
            if unknown and unknown.id not in entered and top.id not in self._faults:
                trail.append(unknown)
                entered.add(unknown.id)
                continue
            if top.id not in self._faults:
                inherited = (self._faults.get(parent.id, f"the tag {parent.id} rests on itself") for parent in below)
                self._faults[top.id] = next(filter(None, inherited), None) or self._own_fault(top)
            trail.pop()
        return self._faults[tag.id]

    def require(self, tag: Tag) -> None:
        if fault := self.fault(tag):
            subject = f"The image {tag.name!r}" if tag.is_strong else f"The tag {tag.id}"
            raise DiskError(
                Code.CORRUPT,
                f"{subject} in {self._repo.engine.name} is broken: {fault}. "
                "Run repo_fix, restore the file, or delete the image.",
            )

    def size(self, volume: Volume) -> int:
        """A running VM's disk can be grown behind the repository's back, so the volume itself knows best."""
        return self._verified[volume.id].virtual_size if volume.id in self._verified else volume.size

    def has_snapshots(self, volume: Volume) -> bool:
        """Internal ones, in a volume that is verified."""
        return volume.id in self._verified and bool(self._verified[volume.id].snapshots)

    def has_bitmaps(self, volume: Volume) -> bool:
        return volume.id in self._verified and bool(self._verified[volume.id].bitmaps)

    def _own_fault(self, tag: Tag) -> str | None:
        repo = self._repo
        if gap := repo.catalog.gap(tag):
            return gap
        volume = repo.catalog.volume_of(tag)
        if tag.source:
            return f"its copy from {tag.source.name!r} in {tag.source.repo} is incomplete"
        if not volume.is_filled:
            return f"{repo.engine.volume_path(volume)} is missing"
        if not tag.has_path:
            return f"{repo.path(tag)} is missing"
        return self._inspect(volume) if self._verify and volume.id not in repo.simulated else None

    def _inspect(self, volume: Volume) -> str | None:
        repo = self._repo
        try:
            image = self._verified[volume.id] = content.describe(repo, volume)
        except DiskError as error:
            if error.code not in _OF_THE_FILE:
                raise
            return error.msg.rstrip(".")
        expected = [repo.reference(parent) for parent in (volume.parent, *filter(None, [volume.leaving]))]
        path, backing_file = repo.engine.volume_path(volume), image.backing_file or ""
        if image.corrupt:
            return f"{path} is marked as corrupt"
        if backing_file not in expected and not repo.simulated:
            return f"{path} has the backing file {backing_file!r}, not {expected[0]!r}"
        if volume.format == "raw" and image.virtual_size < volume.size:
            return f"{path} is cut off"
        return None


def shortfall(catalog: Catalog, tag: Tag) -> str | None:
    """Why an image that is not broken is degraded."""
    volume = catalog.volume_of(tag)
    if tag.size > volume.size:
        return "its growth is unfinished"
    if volume.leaving:
        return "its move to another parent is unfinished"
    if volume.is_writable and not tag.is_mutable:
        return "its file is not protected from writing"
    if tag.is_converting:
        return "its conversion is unfinished"
    if volume.parent and tag.strategy == "performance":
        return "it rests on a parent"
    if not volume.parent and not tag.fits(volume):
        return "it has another format or other options than it should"
    return None
