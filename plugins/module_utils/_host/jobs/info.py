"""image_info."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..._protocol.content import MOST_EXTENTS, MapEntry
from ..._protocol.errors import Code, DiskError
from ..._protocol.suffixes import mismatch_warnings
from ..._protocol.wire import Format
from ..session import content
from ..session.describe import Describer, FileInfo, LayerInfo
from ..storage import locks
from ..storage.chain import Chain
from ..storage.folders import files_in, subfolders_of
from ..storage.paths import Policy
from ..task.params import Params, checked_path
from ..task.task import Task


class InfoOptions(NamedTuple):
    paths: list[str]
    format: Format | None
    allowed_paths: list[str]
    backing_chain: bool
    recurse: bool = False
    digest: bool = False
    map: bool = False


def read_options(params: Params) -> InfoOptions:
    return InfoOptions(
        paths=[checked_path(path, "paths") for path in params.paths("paths")],
        format=params.format("format"),
        allowed_paths=params.paths("allowed_paths"),
        backing_chain=params.flag("backing_chain"),
        recurse=params.flag("recurse"),
        digest=params.flag("digest"),
        map=params.flag("map"),
    )


class ImageEntry(NamedTuple):
    """As much as is known of an image. Only one that was found in a folder can have an `error`."""

    path: str
    layers: Sequence[LayerInfo] = ()
    file: FileInfo | None = None
    error: DiskError | None = None
    digest: str | None = None
    extents: list[MapEntry] | None = None

    def as_result(self) -> dict[str, object]:
        fields: dict[str, object] = {"path": self.path}
        if self.layers:
            fields.update(self.layers[0].as_result(), chain=self.layers[1:])
        elif self.file:
            fields.update(self.file._asdict())
        if self.digest:
            fields.update(digest=self.digest)
        if self.extents is not None:
            fields.update(extents=self.extents)
        if self.error:
            fields.update(error=self.error.msg, error_code=self.error.code.value)
        return fields


class InfoResult(NamedTuple):
    images: list[ImageEntry]


def run(task: Task, options: InfoOptions) -> InfoResult:
    images: list[ImageEntry] = []
    reader = _Reader(task, options)
    for path in options.paths:
        policy = Policy(path, options.allowed_paths)
        if os.path.isdir(path):
            images += reader.folder(path, policy)
        else:
            images.append(reader.named(path, policy))
    for entry in images:
        if entry.layers and not options.format:
            task.warn(*mismatch_warnings(entry.path, entry.layers[0].image.format))
    return InfoResult(images)


class _Reader:
    def __init__(self, task: Task, options: InfoOptions) -> None:
        self._task = task
        self._options = options
        self._describer = Describer(task)
        self._extents_left = MOST_EXTENTS

    def named(self, path: str, policy: Policy) -> ImageEntry:
        layers = self._describer.whole(path, self._options.format, policy, backing_chain=self._options.backing_chain)
        return self._with_content(ImageEntry(path, layers), policy)

    def folder(self, top: str, policy: Policy) -> Iterator[ImageEntry]:
        """A folder's files come before its subfolders. A subfolder that cannot be listed gets an entry of its own."""
        waiting = [top]
        while waiting:
            folder = waiting.pop()
            try:
                files = files_in(folder)
                waiting += reversed(subfolders_of(folder)) if self._options.recurse else ()
            except DiskError as error:
                if folder == top:
                    raise
                yield ImageEntry(folder, error=error)
                continue
            yield from (self._found(file, policy) for file in files)

    def _found(self, path: str, policy: Policy) -> ImageEntry:
        entry, options = ImageEntry(path), self._options
        try:
            found = self._describer.in_part(path, options.format, policy, backing_chain=options.backing_chain)
            entry = ImageEntry(path, found.layers, found.top, found.error)
            return entry if entry.error else self._with_content(entry, policy)
        except DiskError as error:
            if error.code is Code.SANDBOX_UNAVAILABLE:
                raise
            return entry._replace(error=error)

    def _with_content(self, entry: ImageEntry, policy: Policy) -> ImageEntry:
        """This takes a reader's locks: a disk that is being written has no one content."""
        task, options = self._task, self._options
        if not options.map and not options.digest:
            return entry
        with contextlib.closing(Chain(entry.path, policy, locks.READER)) as chain:
            if options.map:
                extents = content.map_of(task, chain, options.format, self._extents_left)
                self._extents_left = max(self._extents_left - len(extents), 0)
                entry = entry._replace(extents=extents)
            if options.digest:
                entry = entry._replace(digest=content.digest_of(task, chain, options.format))
        return entry
