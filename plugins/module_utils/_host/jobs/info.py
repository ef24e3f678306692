"""image_info."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import NamedTuple

from ..._protocol.errors import Code, DiskError
from ..._protocol.suffixes import mismatch_warnings
from ..._protocol.wire import Format
from ..session.describe import Describer, FileInfo, LayerInfo
from ..storage.folders import files_in
from ..storage.paths import Policy
from ..task.params import Params, checked_path
from ..task.task import Task


class InfoOptions(NamedTuple):
    paths: list[str]
    format: Format | None
    allowed_paths: list[str]
    backing_chain: bool


def read_options(params: Params) -> InfoOptions:
    return InfoOptions(
        paths=[checked_path(path, "paths") for path in params.paths("paths")],
        format=params.format("format"),
        allowed_paths=params.paths("allowed_paths"),
        backing_chain=params.flag("backing_chain"),
    )


class ImageEntry(NamedTuple):
    """As much as is known of an image. Only one that was found in a folder can have an `error`."""

    path: str
    layers: Sequence[LayerInfo] = ()
    file: FileInfo | None = None
    error: DiskError | None = None

    def as_result(self) -> dict[str, object]:
        fields: dict[str, object] = {"path": self.path}
        if self.layers:
            fields.update(self.layers[0].as_result(), chain=self.layers[1:])
        elif self.file:
            fields.update(self.file._asdict())
        if self.error:
            fields.update(error=self.error.msg, error_code=self.error.code.value)
        return fields


class InfoResult(NamedTuple):
    images: list[ImageEntry]


def run(task: Task, options: InfoOptions) -> InfoResult:
    images, describer = [], Describer(task)
    for path in options.paths:
        policy = Policy(path, options.allowed_paths)
        if os.path.isdir(path):
            images += [_entry_in_folder(describer, name, policy, options) for name in files_in(path)]
        else:
            layers = describer.whole(path, options.format, policy, backing_chain=options.backing_chain)
            images.append(ImageEntry(path, layers))
    for entry in images:
        if entry.layers and not options.format:
            task.warn(*mismatch_warnings(entry.path, entry.layers[0].image.format))
    return InfoResult(images)


def _entry_in_folder(describer: Describer, path: str, policy: Policy, options: InfoOptions) -> ImageEntry:
    try:
        found = describer.in_part(path, options.format, policy, backing_chain=options.backing_chain)
    except DiskError as error:
        if error.code is Code.SANDBOX_UNAVAILABLE:
            raise
        return ImageEntry(path, error=error)
    return ImageEntry(path, found.layers, found.top, found.error)
