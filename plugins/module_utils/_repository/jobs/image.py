"""repo_image."""

from __future__ import annotations

import os

from ..._host.task.task import Result, Task, checked_path
from ..._protocol.errors import Code, DiskError
from ..._protocol.units import SECTOR, parse_size, round_up, show_size
from .. import arguments, content, report, steps, upkeep
from ..content import Source
from ..health import Health
from ..model import FORMATS, Reference, Tag, Volume, new_id
from ..repository import Repository
from . import named


def run(task: Task) -> Result:
    job = _Job(task)
    return job.repo.transact(job.run, task.options["lock_timeout"])


class _Job:
    """An option that is None leaves an existing image as it is."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._given = given = task.options
        self._name = arguments.name(given["name"], "name")
        self._size = None if given["size"] is None else round_up(parse_size(given["size"], "size"), SECTOR)
        self._format = task.format()
        if self._format and self._format not in FORMATS:
            raise DiskError(
                Code.UNSUPPORTED,
                f"A repository holds qcow2 and raw, not {self._format}. A source's format is src_format.",
            )
        self._options = None if given["options"] is None else arguments.volume_options(given["options"])
        self._user_data = arguments.user_data(given["user_data"])
        self._src = None if given["src"] is None else checked_path(given["src"], "src")
        self._parent = None if given["parent"] is None else arguments.name(given["parent"], "parent")
        self.repo = Repository(task)
        self._other = None if given["parent_repo"] is None else checked_path(given["parent_repo"], "parent_repo")
        if self._other and os.path.realpath(self._other) == os.path.realpath(self.repo.engine.name):
            self._other = None
        self._before: Result | None = None

    def run(self) -> Result:
        repo = self.repo
        repo.lock_name(self._name)
        tag = repo.catalog.named(self._name)
        before = self._before = self._before or (report.entry(repo, tag) if tag else None)
        after = None
        if self._given["state"] == "present":
            after = named.outcome(repo, self._update(tag) if tag else self._create(), before, self._user_data)
        elif tag:
            steps.delete_image(repo, tag)
        return {"image": after, "diff": {"before": report.shown(before), "after": report.shown(after)}}

    @property
    def _origin(self) -> str | None:
        if self._parent:
            return f"the image {self._parent[:200]!r}" + (f" in {self._other}" if self._other else "")
        return self._src

    def _create(self) -> Tag:
        repo, given = self.repo, self._given
        named.require_absent(repo, self._name)
        tag = Tag(new_id(), self._name, None, 0, self._format or "qcow2", self._options or {}, origin=self._origin)
        tag = tag._replace(is_mutable=given["mutable"] is not False, strategy=given["strategy"] or "space")
        if self._src:
            return self._add(tag, Source(self._src, self._task.format("src_format"), given["allowed_paths"]))
        if self._parent and self._other:
            return self._copy(tag, self._parent, self._other)
        if self._parent:
            return self._clone(tag, named.find(repo, self._parent))
        if self._size is None:
            raise DiskError(
                Code.INVALID_ARGUMENT,
                f"There is no image {self._name!r} in {repo.engine.name}. To make it, give size, src or parent.",
            )
        return self._add(tag, None)

    def _add(self, tag: Tag, source: Source | None) -> Tag:
        size = content.size_of(self._task, source) if source else self._size or 0
        volume = Volume(new_id(), tag.format, size, tag.options)
        content.rehearse(self.repo, volume, source)
        return steps.add(self.repo, tag, volume, source, self._user_data)

    def _copy(self, tag: Tag, name: str, path: str) -> Tag:
        other = Repository(self._task, "parent_repo")
        other.require_present()
        other.observe()
        parent = named.find(other, name)
        Health(other, verify=False).require(parent)
        source = content.as_source(other, parent)
        return self._add(tag._replace(source=Reference(parent.id, parent.name, path)), source)

    def _clone(self, tag: Tag, parent: Tag) -> Tag:
        """A mutable parent is frozen first, unless that would change its path or slow it down. Then it is copied."""
        repo, health = self.repo, Health(self.repo, verify=True)
        repo.lock_lineage(parent)
        health.require(parent)
        base = repo.catalog.volume_of(parent)
        can_share = not parent.is_mutable or (base.format == "qcow2" and parent.strategy == "space")
        if tag.format == "raw" or not can_share:
            return self._add(tag, content.as_source(repo, parent))
        volume = steps.overlay_for(tag, parent.id, health.size(base))
        content.rehearse(repo, volume._replace(parent=None, options=tag.options))
        if parent.is_mutable:
            volume = volume._replace(parent=steps.freeze(repo, parent, volume.size, "").id)
        else:
            content.rehearse(repo, volume)
        return steps.add(repo, tag, volume, None, self._user_data)

    def _update(self, tag: Tag) -> Tag:
        repo, given = self.repo, self._given
        if self._origin and self._origin != tag.origin and not tag.damage:
            report.warn(repo, f"The image {self._name!r} exists, and was not made from {self._origin}. It is kept.")
        if tag.source and not repo.catalog.gap(tag):
            tag = steps.complete_copy(repo, tag)
        health = Health(repo, verify=True)
        health.require(tag)
        volume = repo.catalog.volume_of(tag)
        size = self._growth(tag, volume, health.size(volume))
        if given["mutable"] and not tag.is_mutable:
            raise self._immutable("be made mutable again")
        format = self._format or tag.format
        options = self._options if self._options is not None else tag.options if format == tag.format else {}
        wanted = tag._replace(format=format, options=options, strategy=given["strategy"] or tag.strategy)
        is_asked = (format, options) != (tag.format, tag.options) or tag.is_converting
        converts, seals = is_asked and not wanted.fits(volume), given["mutable"] is False and tag.is_mutable
        if converts or size or seals:
            repo.lock(volume)
            content.require_idle(repo, volume)
        if converts:
            tag = steps.replace(repo, tag, format, options)
        if size:
            tag = steps.grow(repo, tag, size)
        if tag != wanted._replace(volume=tag.volume, size=tag.size, is_converting=False):
            repo.lock(repo.catalog.volume_of(tag))
            tag = repo.write_tag(tag, format=format, options=options, strategy=wanted.strategy, is_converting=False)
        if seals:
            tag = steps.make_immutable(repo, tag)
        elif given["mutable"] is False and repo.catalog.volume_of(tag).is_writable:
            upkeep.protect(repo, repo.catalog.volume_of(tag))
        named.set_user_data(repo, tag, self._user_data)
        return tag

    def _growth(self, tag: Tag, volume: Volume, now: int) -> int | None:
        """The size to grow to. An interrupted task may have left one."""
        is_growing = tag.size > volume.size
        if self._size is None:
            return max(now, tag.size) if is_growing else None
        if self._size < now:
            raise DiskError(
                Code.SHRINK_REFUSED,
                f"The image {self._name!r} is {show_size(now)}, more than the requested {show_size(self._size)}. "
                "Images in a repository only grow: raise size, or leave it out.",
            )
        if self._size > now and not tag.is_mutable:
            raise self._immutable("grow")
        return self._size if self._size > now or is_growing else None

    def _immutable(self, wish: str) -> DiskError:
        return DiskError(
            Code.NOT_ALLOWED,
            f"The image {self._name!r} is immutable, and cannot {wish}. Make a new image with it as the parent.",
        )
