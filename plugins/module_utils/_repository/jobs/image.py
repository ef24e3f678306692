"""repo_image."""

from __future__ import annotations

import os
from typing import NamedTuple

from ..._host.publish.source import Expected, read_expected
from ..._host.storage.chain import ImageSpec
from ..._host.task.params import Params
from ..._host.task.results import Diff
from ..._host.task.task import Task
from ..._protocol.errors import Code, DiskError
from ..._protocol.units import SECTOR, round_up, show_size
from .. import arguments, content, report, steps, upkeep
from ..health import Health
from ..model import FORMATS, STRATEGIES, Reference, Strategy, Tag, Volume, VolumeFormat, new_id
from ..report import RepoImage
from ..repository import Repository
from . import named


class ImageOptions(NamedTuple):
    """What is None leaves an existing image as it is."""

    image: arguments.Named
    size: int | None
    format: VolumeFormat | None
    options: dict[str, str] | None
    mutable: bool | None
    strategy: Strategy | None
    src: ImageSpec | None
    expected: Expected
    parent: str | None
    parent_repo: str | None


def read_options(params: Params) -> ImageOptions:
    size, src, parent = params.size("size"), params.optional_path("src"), params.optional_text("parent")
    expected = read_expected(params, "src_format")
    if src is None and expected != Expected():
        raise DiskError(Code.INVALID_ARGUMENT, "member, checksum, untrusted and max_size describe a src. Give one.")
    return ImageOptions(
        image=arguments.read_named(params),
        size=None if size is None else round_up(size, SECTOR),
        format=_volume_format(params.format("format")),
        options=None if params.raw("options") is None else arguments.volume_options(params.mapping("options")),
        mutable=params.optional_flag("mutable"),
        strategy=None if params.raw("strategy") is None else params.choice("strategy", STRATEGIES),
        src=None if src is None else ImageSpec(src, params.format("src_format"), params.paths("allowed_paths")),
        expected=expected,
        parent=None if parent is None else arguments.name(parent, "parent"),
        parent_repo=params.optional_path("parent_repo"),
    )


def _volume_format(format: str | None) -> VolumeFormat | None:
    known = next((each for each in FORMATS if each == format), None)
    if format and not known:
        raise DiskError(
            Code.UNSUPPORTED, f"A repository holds qcow2 and raw, not {format}. A source's format is src_format."
        )
    return known


class ImageResult(NamedTuple):
    image: RepoImage | None
    diff: Diff


def run(task: Task, options: ImageOptions) -> ImageResult:
    job = _Job(task, options)
    return job.repo.transact(job.run, options.image.lock_timeout)


class _Job:
    def __init__(self, task: Task, given: ImageOptions) -> None:
        self._task = task
        self._given = given
        self._name = given.image.name
        self._user_data = given.image.user_data
        self.repo = Repository(task, given.image.repo)
        self._other = given.parent_repo
        if self._other and os.path.realpath(self._other) == os.path.realpath(self.repo.engine.name):
            self._other = None
        self._before: RepoImage | None = None

    def run(self) -> ImageResult:
        repo = self.repo
        repo.lock_name(self._name)
        tag = repo.catalog.named(self._name)
        before = self._before = self._before or (report.entry(repo, tag) if tag else None)
        after = None
        if self._given.image.is_wanted:
            after = named.outcome(repo, self._update(tag) if tag else self._create(), before, self._user_data)
        elif tag:
            steps.delete_image(repo, tag)
        return ImageResult(after, Diff(report.shown(before), report.shown(after)))

    @property
    def _origin(self) -> str | None:
        if self._given.parent:
            return f"the image {self._given.parent[:200]!r}" + (f" in {self._other}" if self._other else "")
        return self._given.src.path if self._given.src else None

    def _create(self) -> Tag:
        repo, given = self.repo, self._given
        named.require_absent(repo, self._name)
        tag = Tag(new_id(), self._name, None, 0, given.format or "qcow2", given.options or {}, origin=self._origin)
        tag = tag._replace(is_mutable=given.mutable is not False, strategy=given.strategy or "space")
        if given.src:
            return self._add(tag, given.src)
        if given.parent and self._other:
            return self._copy(tag, given.parent, self._other)
        if given.parent:
            return self._clone(tag, named.find(repo, given.parent))
        if given.size is None:
            raise DiskError(
                Code.INVALID_ARGUMENT,
                f"There is no image {self._name!r} in {repo.engine.name}. To make it, give size, src or parent.",
            )
        return self._add(tag, None)

    def _add(self, tag: Tag, source: ImageSpec | None) -> Tag:
        if self._given.src:
            size = content.size_of_import(self.repo, self._given.src, self._given.expected)
        else:
            size = content.size_of(self._task, source) if source else self._given.size or 0
        volume = Volume(new_id(), tag.format, size, tag.options)
        content.rehearse(self.repo, volume, source)
        return steps.add(self.repo, tag, volume, source, self._user_data)

    def _copy(self, tag: Tag, name: str, path: str) -> Tag:
        other = Repository(self._task, path, is_only_read=True)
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
        if given.mutable and not tag.is_mutable:
            raise self._immutable("be made mutable again")
        format = given.format or tag.format
        options = given.options if given.options is not None else tag.options if format == tag.format else {}
        wanted = tag._replace(format=format, options=options, strategy=given.strategy or tag.strategy)
        is_asked = (format, options) != (tag.format, tag.options) or tag.is_converting
        converts, seals = is_asked and not wanted.fits(volume), given.mutable is False and tag.is_mutable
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
        elif given.mutable is False and repo.catalog.volume_of(tag).is_writable:
            upkeep.protect(repo, repo.catalog.volume_of(tag))
        named.set_user_data(repo, tag, self._user_data)
        return tag

    def _growth(self, tag: Tag, volume: Volume, now: int) -> int | None:
        """The size to grow to. An interrupted task may have left one."""
        is_growing = tag.size > volume.size
        if self._given.size is None:
            return max(now, tag.size) if is_growing else None
        if self._given.size < now:
            raise DiskError(
                Code.SHRINK_REFUSED,
                f"The image {self._name!r} is {show_size(now)}, more than the requested {show_size(self._given.size)}. "
                "Images in a repository only grow: raise size, or leave it out.",
            )
        if self._given.size > now and not tag.is_mutable:
            raise self._immutable("grow")
        return self._given.size if self._given.size > now or is_growing else None

    def _immutable(self, wish: str) -> DiskError:
        return DiskError(
            Code.NOT_ALLOWED,
            f"The image {self._name!r} is immutable, and cannot {wish}. Make a new image with it as the parent.",
        )
