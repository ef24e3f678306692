"""image_convert."""

from __future__ import annotations

import os
import time
from pathlib import Path
from typing import NamedTuple

from ..._protocol.changes import ResizeRequest
from ..._protocol.errors import Code, DiskError
from ..._protocol.requests import CompareOptions, NewImage, OtherOptions
from ..._protocol.units import SECTOR, grown, show_size
from ..._protocol.wire import Format
from ..publish import repack, replaced
from ..publish.build import Build, Made
from ..publish.source import Expected, Input, open_source, read_expected
from ..session.describe import Describer
from ..session.session import Session
from ..storage import devices, locks, paths
from ..storage.chain import Chain, ImageSpec
from ..storage.files import File
from ..task.params import FileOptions, Params, checked_format
from ..task.results import Diff
from ..task.task import Task
from . import resize


class ConvertOptions(NamedTuple):
    source: ImageSpec
    dest: str
    format: Format
    options: dict[str, object]
    snapshot: str | None = None
    compress: bool = False
    force: bool = False
    file_options: FileOptions | None = None
    expected: Expected = Expected()
    keeps: bool = False
    min_size: int | None = None
    align: int | None = None
    ignore_snapshots: bool = False
    verify: bool = False

    @property
    def image(self) -> NewImage:
        image = NewImage(self.dest, self.format, self.options, compress=self.compress, snapshot=self.snapshot)
        return image._replace(min_size=self.min_size, align=self.align)


def read_options(params: Params) -> ConvertOptions:
    options = ConvertOptions(
        dest=params.new_path("dest"),
        source=params.image(),
        format=checked_format(params.optional_text("target_format"), "target_format") or "qcow2",
        options=params.mapping("target_options"),
        snapshot=params.optional_text("snapshot"),
        compress=params.flag("compress"),
        force=params.flag("force"),
        file_options=params.file_options,
        expected=read_expected(params, "format"),
        keeps=params.text("if_exists") == "keep",
        min_size=params.size("min_size"),
        align=params.size("align"),
        ignore_snapshots=params.flag("ignore_snapshots"),
        verify=params.flag("verify"),
    )
    if options.keeps and options.force:
        raise DiskError(Code.INVALID_ARGUMENT, "if_exists: keep rules out force, which replaces a dest. Choose one.")
    if options.align is not None and (not options.align or options.align % SECTOR):
        raise DiskError(Code.INVALID_ARGUMENT, f"align: {options.align} is not a multiple of 512 bytes, such as 1M.")
    return options


class ConvertResult(NamedTuple):
    dest: str
    bytes_copied: int
    file_size: int
    verified: bool
    diff: Diff | None = None


def run(task: Task, options: ConvertOptions, opened: Input | None = None) -> ConvertResult:
    """`opened` is the source, if the caller has opened it."""
    dest, is_device = options.dest, os.path.exists(options.dest) and Path(options.dest).is_block_device()
    if is_device and options.format not in ("raw", "qcow2"):
        raise DiskError(Code.UNSUPPORTED, f"{dest} is a block device, which can hold raw or qcow2. Name a file.")
    if options.keeps and os.path.lexists(dest):
        existing = task.open(options.source.at(dest), locks.NONE)
        if not (is_device and _is_vacant(existing.layers[0])):
            return _keep_unseen(task, options, existing)
    if options.force and not is_device and _entry(dest) == _entry(options.source.path):
        return _repack(task, options)
    source = opened or open_source(
        task, options.source, options.expected._replace(snapshot=options.snapshot), dest, options.format
    )
    allowed_paths = options.source.allowed_paths
    build = Build(task, options.image, allowed_paths, options.file_options, source=source, verifies=options.verify)
    if not os.path.lexists(dest):
        return _result(task, options, build.make(), None)
    existing = task.open(options.source.at(dest), locks.READER)
    if is_device:
        return _to_device(task, options, build, existing)
    difference, length = build.difference(existing), existing.layers[0].length
    if not difference:
        return _keep(task, options, build, existing, was_compared=True)
    _require_force(options, existing.layers[0], difference)
    return _result(task, options, build.make(replaced.give_up(task, existing, source.chain.files)), length)


def _result(task: Task, options: ConvertOptions, made: Made, old_length: int | None) -> ConvertResult:
    dest, verified = options.dest, options.verify and not task.check_mode
    before = {} if old_length is None else {"path": dest, "file_size": old_length}
    diff = Diff(before, {"path": dest, "file_size": made.file_size})
    return ConvertResult(dest, made.bytes_copied, made.file_size, verified, diff)


def _entry(path: str) -> tuple[str, str]:
    """A link to the source is not the source's own name. It may be a slip."""
    return paths.folder_of(path), os.path.basename(path)


def _is_vacant(device: File) -> bool:
    return devices.is_unfinished(device) or devices.is_blank(device)


def _to_device(task: Task, options: ConvertOptions, build: Build, existing: Chain) -> ConvertResult:
    device, is_blank = existing.layers[0], False
    if options.format == "raw" and device.length % (options.align or 1):
        raise DiskError(Code.INVALID_ARGUMENT, f"{device.name} has {device.length} bytes, which align rules out.")
    if not devices.is_unfinished(device):
        difference = build.difference(existing)
        if not difference:
            return _keep(task, options, build, existing, was_compared=True)
        is_blank = devices.is_blank(device)
        if not is_blank:
            _require_force(options, device, difference)
    replaced.give_up_device(task, existing)
    return _result(task, options, build.overwrite(device, is_blank=is_blank), device.length)


def _repack(task: Task, options: ConvertOptions) -> ConvertResult:
    old = repack.look_at(task, options.source, options.format)
    if options.expected.checksum or options.expected.member or options.snapshot:
        raise DiskError(
            Code.INVALID_ARGUMENT,
            f"dest is path itself, so a second run would not find what checksum, member or snapshot name in "
            f"{options.dest}. Choose another dest.",
        )
    options = options._replace(options=repack.with_old_layout(old, options.format, options.options))
    source = open_source(task, old.image, options.expected, options.dest, options.format)
    chain = source.chain
    build = Build(
        task,
        options.image,
        old.image.allowed_paths,
        options.file_options,
        source=source,
        is_repack=True,
        verifies=options.verify,
    )
    size = old.description.virtual_size
    is_as_asked = old.description.format == options.format and grown(size, options.min_size, options.align) == size
    if is_as_asked and not build.difference(chain) and repack.is_packed_already(chain.layers[0], build.forecast()):
        return _keep(task, options, build, chain)
    repack.require_nothing_lost(old, ignore_snapshots=options.ignore_snapshots)
    lower = [file for layer in chain.layers[1:] for file in (layer, *layer.parts)]
    length, made = chain.layers[0].length, build.make(replaced.give_up(task, chain, lower))
    task.warn(*repack.warnings(old, made.description, options.options))
    return _result(task, options, made, length)


def _keep_unseen(task: Task, options: ConvertOptions, existing: Chain) -> ConvertResult:
    """Its VM may be running, so this takes no lock unless the disk has to grow."""
    image, dest = existing.layers[0], options.source.at(options.dest, options.format)
    if not options.expected.untrusted:  # No name in a stranger's file is ever followed.
        _require_no_parent(task, options.source, image)
    found = Describer(task).in_part(dest.path, dest.format, dest.policy(), backing_chain=False)
    if found.error and image.is_block:
        raise DiskError(
            Code.WOULD_LOSE_DATA,
            f"{image.name} holds data, but no {options.format} image to keep. If nothing needs that data, run the "
            "task once with force: true in place of if_exists.",
        )
    if found.error:
        raise DiskError(
            found.error.code, f"{image.name} exists, but cannot be kept as {options.format}. {found.error.msg}"
        )
    if options.format == "vmdk":
        Session(task.sandbox).trace(existing, options.format)
    if options.options or options.compress:
        session = Session(task.sandbox)
        if others := session.call(CompareOptions(options.image, session.introduce(existing)), OtherOptions).names:
            task.warn(f"{image.name} is kept, but has another {' and another '.join(others)} than target_options say.")
    if options.format == "raw" and (apparent := _apparent_format(task, dest)) != "raw":
        task.warn(f"{image.name} is kept as raw, but looks like {apparent}. Check target_format.")
    return _keep(task, options, Build(task, options.image, dest.allowed_paths, options.file_options), existing)


def _apparent_format(task: Task, image: ImageSpec) -> Format:
    """A guest can make its raw disk look like anything."""
    found = Describer(task).in_part(image.path, None, image.policy(), backing_chain=False).layers
    return found[0].image.format if found else "raw"


def _require_no_parent(task: Task, source: ImageSpec, dest: File) -> None:
    """As far as the source is still there."""
    try:
        chain = task.open(source, locks.NONE)
    except DiskError:
        return
    Session(task.sandbox).trace(chain, source.format)
    if any(file.identity == dest.identity for file in chain.files[1:]):
        raise DiskError(
            Code.INVALID_ARGUMENT, f"{dest.name} belongs to the chain of {source.path}. Choose another dest."
        )


def _keep(
    task: Task, options: ConvertOptions, build: Build, existing: Chain, *, was_compared: bool = False
) -> ConvertResult:
    build.keep(existing)
    kept = ConvertResult(
        options.dest, bytes_copied=0, file_size=existing.layers[0].length, verified=options.verify and was_compared
    )
    if not options.min_size and not options.align:
        return kept
    dest = options.source.at(options.dest, options.format)
    size = Describer(task).whole(dest.path, dest.format, dest.policy(), backing_chain=False)[0].image.virtual_size
    wanted = grown(size, options.min_size, options.align)
    if wanted == size:
        return kept
    if options.keeps and options.format == "raw" and (apparent := _apparent_format(task, dest)) != "raw":
        raise DiskError(
            Code.NOT_ALLOWED,
            f"{dest.path} looks like {apparent}, not raw. Correct target_format, or grow it by "
            "image_resize with the right format.",
        )
    existing.close()
    preallocation = resize.checked_preallocation(options.options.get("preallocation") or "off")
    request = ResizeRequest(wanted, "minimum", preallocation, shrink=False, discard_data=False)
    resized = resize.run(task, resize.ResizeOptions(dest, resize.NewSize(request)))
    return kept._replace(file_size=resized.new_file_size, diff=resized.diff)


def _require_force(options: ConvertOptions, image: File, difference: str) -> None:
    if options.force:
        return
    written = time.strftime("%Y-%m-%d %H:%M", time.localtime(os.fstat(image.fd).st_mtime))
    loss = "all that it holds" if image.is_block else f"its {show_size(image.usage)}, last written on {written}"
    raise DiskError(
        Code.WOULD_LOSE_DATA,
        f"{image.name} exists, and is no copy of {options.source.path}: {difference.rstrip('.')}. "
        "If it is a VM's disk, set if_exists: keep to leave it as it is. "
        f"force: true would replace it and destroy {loss}, with all that a guest has written there.",
    )
