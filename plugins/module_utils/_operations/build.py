"""Making a new image. Both image_create and image_convert do this."""

from __future__ import annotations

from collections.abc import Iterator

from .._formats.blank import laid_out
from .._formats.chain import chain_of
from .._formats.device import Host
from .._formats.extents import DATA, Extent
from .._formats.guesses import contradiction, misnamed
from .._formats.image import Backing, Image
from .._formats.options import Options
from .._formats.registry import lookup, open_image
from .._formats.stack import NOTHING, Resized, Stack, first_difference, first_differing_sector
from .._formats.target import Parent, Target, Usage, usage_of
from .._formats.under_qcow2 import require_no_misreading
from .._formats.zeros import without_zeros
from .._protocol.calls import FileFacts
from .._protocol.errors import Code, DiskError
from .._protocol.patches import Patch, Sync
from .._protocol.read_back import Verdict, VerifyBuild
from .._protocol.requests import (
    BuildDifference,
    BuildOutline,
    Built,
    CompareBuild,
    CompareOptions,
    NewImage,
    OpenReplaced,
    OtherOptions,
    OutlineBuild,
    PerformBuild,
    RehearseBuild,
    Replaced,
)
from .._protocol.suffixes import format_named_by
from .._protocol.units import MIB, SECTOR, grown, round_up, show_size
from .forecast import forecast
from .info import description_of
from .measure import snapshot_of
from .sources import open_sequential

_NOT_OF_THE_FORMAT = (Code.CORRUPT, Code.UNSUPPORTED, Code.INVALID_ARGUMENT, Code.NOT_FOUND, Code.LIMIT_EXCEEDED)


def outline(host: Host, request: OutlineBuild) -> BuildOutline:
    build = _Build(host, request.image)
    for image in build.sources:
        image.verify()
    if build.sources:
        _require_all_seen(build.sources)
        require_no_misreading(build.sources)
    for _patch in build.blank(request.draft):
        pass
    target, size, blank = build.target, build.size, build.opened(request.draft)
    blank.require_readable()
    usage = build.usage()
    required, fully_allocated, _bitmaps = target.measure(size, usage, None)
    length = fully_allocated if target.preallocation != "off" else required
    if target.preallocation not in ("falloc", "full"):  # Holes take no space, though they count towards a length.
        required = min(required, max(fully_allocated - size, 0) + usage.units * target.unit)
    moved = size if target.preallocation == "full" else usage.data_bytes
    warnings = [*build.warnings, *build.surprises(blank)]
    return BuildOutline(required, length, moved, description_of(blank), build.nocow, warnings)


def rehearse(host: Host, request: RehearseBuild) -> Built:
    build = _Build(host, request.image)
    effects = forecast(host, build.patches(request.draft))
    return Built(build.copied, effects)


def perform(host: Host, request: PerformBuild) -> Built:
    build = _Build(host, request.image)
    host.apply(build.patches(request.draft))
    return Built(build.copied, [])


def compare(host: Host, request: CompareBuild) -> BuildDifference:
    build = _Build(host, request.image)
    return BuildDifference(build.difference(request.existing), build.nocow, build.warnings)


def compare_options(host: Host, request: CompareOptions) -> OtherOptions:
    existing = open_image(host.device(request.existing), request.image.format)
    return OtherOptions(_Build(host, request.image._replace(size=MIB, min_size=None, align=None)).others_in(existing))


def verify(host: Host, request: VerifyBuild) -> Verdict:
    """A raw device may be larger than the disk. It is zeros from there on."""
    build = _Build(host, request.image)
    image = build.opened(request.written)
    image.require_readable()
    image.verify()
    if image.backing:
        raise image.device.corrupt("it names a backing file")
    offset = first_differing_sector(build.view.extents(0, max(image.size, build.size)), Stack([image]))
    may_be_larger = image.device.is_block and image.format == "raw"
    if offset is None and (image.size < build.size or (image.size > build.size and not may_be_larger)):
        return Verdict(min(image.size, build.size))
    return Verdict(offset)


def open_replaced(host: Host, request: OpenReplaced) -> Replaced:
    try:
        return Replaced(parts_are_its_own=contradiction(open_image(host.device(request.file), None)) is None)
    except DiskError:
        return Replaced(parts_are_its_own=True)  # Without a header that can be read it has no parts to doubt.


def _require_all_seen(chain: list[Image]) -> None:
    """Where readers disagree a copy has the larger size, but it cannot show both of two different disks."""
    top = chain[0]
    if first_difference(Stack([Resized(top, top.widest), *chain[1:]]), NOTHING, top.size, top.widest) is not None:
        raise top.device.error(
            Code.WOULD_LOSE_DATA,
            f"is {show_size(top.size)} to some readers, but holds data up to the {show_size(top.widest)} that others "
            f"see. Settle that first, by image_resize with size: {top.widest}.",
        )


class _Build:
    def __init__(self, host: Host, request: NewImage) -> None:
        self._host = host
        self._request = request
        self._format = request.format
        self.sources = chain_of(host, request.source) if request.source else []
        if request.sequential:
            self.sources = [open_sequential(host, request.sequential)]
        self._parents = chain_of(host, request.parent) if request.parent else []
        self.view, self.copied, self._counted = NOTHING, 0, 0
        self.warnings = misnamed(self.sources or self._parents)
        self.nocow = False
        if self.sources:
            source, *lower = self.sources
            wanted = request.snapshot
            whole = Resized(source, source.widest)
            self.view = Stack([whole if wanted is None else snapshot_of(source, wanted, self.warnings.append), *lower])
        size = request.size
        if size is None:
            size = self.view.size if self.sources else self._parents[0].widest
        size = round_up(size, SECTOR)
        if not size:
            raise DiskError(Code.INVALID_ARGUMENT, f"{request.name} would have a size of zero, which no disk has.")
        self._least = size
        size = grown(size, request.min_size, request.align)
        self.target = self._target(size)
        if self._parents and request.size is None:
            size = self.target.size_over(self._parents[0])
        if request.compress and (not self.target.can_compress or self.target.preallocation != "off"):
            raise DiskError(
                Code.UNSUPPORTED,
                f"{request.name} cannot be compressed. That takes qcow2 without preallocation, or streamOptimized.",
            )
        self.size = self.target.size_for(size)
        if self.size % (request.align or 1):
            raise DiskError(
                Code.INVALID_ARGUMENT,
                f"{request.name} would have {self.size} bytes with these target_options, which align rules out.",
            )

    def usage(self) -> Usage:
        """At most. Where a packed stream has its data is known only once it has been unpacked."""
        disk = self._request.sequential
        is_unknown = disk and disk.kind == "stream"
        return usage_of(
            [Extent(0, self._least, DATA)] if is_unknown else self.view.extents(0, self.size), self.target.unit
        )

    def blank(self, draft: FileFacts) -> Iterator[Patch]:
        parent = Parent(self._request.backing_file, self._parents[0], self._parents[1:]) if self._parents else None
        return laid_out(self._host, self.target.blank(self._host.device(draft), self.size, parent))

    def opened(self, draft: FileFacts) -> Image:
        """Once `blank` has run to its end."""
        return open_image(self._host.device(draft), self._format)

    def surprises(self, blank: Image) -> Iterator[str]:
        """Warnings of what the task may not have meant."""
        name, named = self._request.name, format_named_by(self._request.name)
        if named not in (None, self._format):
            option = "target_format" if self.sources else "format"
            yield f"{name} is named like a {named} image, but is made as {self._format}. For {named}, set {option}."
        if self._parents and blank.size < self._parents[0].size:
            yield (
                f"{name} is {show_size(blank.size)}, shorter than its backing file of "
                f"{show_size(self._parents[0].size)}. The guest will not see the rest. Leave size out to keep it all."
            )
        model = max(self.sources or self._parents, key=lambda image: image.sector, default=None)
        if model and model.sector != blank.sector:
            yield (
                f"{model.device.name} has sectors of {model.sector} bytes, which {name} does not record. Its "
                f"partition table counts in them, so the VM needs a disk with logical_block_size {model.sector}: in "
                f"libvirt, <blockio logical_block_size='{model.sector}' physical_block_size='4096'/>."
            )

    def patches(self, draft: FileFacts) -> Iterator[Patch]:
        yield from self.blank(draft)
        compress = self._request.compress
        yield from self.target.fill(self.opened(draft), self._content, Stack(self._parents), compress=compress)
        yield Sync()

    def difference(self, existing: FileFacts) -> str | None:
        request = self._request
        try:
            image = open_image(self._host.device(existing), self._format)
            image.require_readable()
        except DiskError as error:
            if error.code not in _NOT_OF_THE_FORMAT:
                raise
            return f"it cannot be read as {self._format} ({error.msg})"
        is_raw_device = image.device.is_block and image.format == "raw" and bool(self.sources)
        may_differ = (request.min_size or request.align or is_raw_device) and image.size >= self._least
        if image.size != self.size and not may_differ and (request.size is not None or self.sources):
            return f"it is {show_size(image.size)}, not {show_size(self.size)}"
        if not self._is_our_link(image.backing):
            return f"it rests on {image.backing.name!r}" if image.backing else "it has no backing file"
        if others := self.others_in(image):
            return f"it has another {' and another '.join(others)}"
        return self._difference_in_content(image) if self.sources else None

    def others_in(self, image: Image) -> list[str]:
        """The options that are given, and of which `image` has another value."""
        agreement = self.target.agreement(image)
        given = (name for name, value in self._request.options.items() if value is not None)
        return [name for name in given if not agreement.get(name, True)]

    def _target(self, size: int) -> Target:
        given = self._request.options
        for name in {"backing_file", "backing_fmt"} & given.keys():
            raise Options(given, size).invalid(
                name, "cannot be given here. Make an overlay with the backing_file of image_create"
            )
        options = Options({**given, "backing_file": self._request.backing_file} if self._parents else given, size)
        target = lookup(self._format).target(options)
        if self._parents:
            options.text("backing_file")  # It is no option of the user's. A format without parents says so in `blank`.
        self.nocow = options.flag("nocow")  # The host sees to it, for any format.
        options.refuse_others()
        for model in (self.sources or self._parents)[:1]:
            target.take_after(model)
        return target

    def _difference_in_content(self, image: Image) -> str | None:
        if image.widest != image.size:
            return f"it is {show_size(image.widest)} to some readers"
        try:
            image.verify()
        except DiskError as error:
            if error.code not in _NOT_OF_THE_FORMAT:
                raise
            return error.msg
        try:
            offset = first_difference(self.view, Stack([image]), 0, image.size)
        except DiskError as error:
            if error.code is not Code.CORRUPT or not error.msg.startswith(f"{image.device.name} "):
                raise
            return error.msg
        return None if offset is None else f"its content differs near byte {offset}"

    def _is_our_link(self, backing: Backing | None) -> bool:
        """Windows formats record a name with backslashes, and start a relative one with a dot."""
        if not backing or not self._parents:
            return not backing and not self._parents
        recorded, wanted = (
            name.replace("\\", "/").removeprefix("./") for name in (backing.name, self._request.backing_file)
        )
        declared = self._request.parent.format if self._request.parent else None
        is_named = recorded == wanted or backing.absolute_name == wanted
        return is_named and (not declared or (backing.format or "").replace("vpc", "vhd") == declared)

    def _content(self, start: int, end: int) -> Iterator[Extent]:
        for extent in without_zeros(self._host, self.view.extents(start, end), self.target.grain):
            if extent.end > self._counted:
                self.copied += extent.end - max(extent.start, self._counted)
                self._counted = extent.end
            yield extent
