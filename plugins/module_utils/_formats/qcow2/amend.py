"""Changing an image's version and refcount options, in one `Transaction`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ..._protocol.errors import Code, DiskError
from ..._protocol.patches import Patch
from ..options import Options
from . import layout
from .downgrade import Downgrade, require_downgradable
from .header import Header
from .metadata import Metadata
from .snapshot_table import read_records, store_records
from .transaction import begin

_AMENDABLE = ("compat", "lazy_refcounts", "refcount_bits")
_ELSEWHERE = {
    "size": "Use image_resize.",
    "backing_file": "Use image_rebase.",
    "backing_fmt": "Use image_rebase.",
    **dict.fromkeys(
        ("cluster_size", "compression_type", "extended_l2", "preallocation"), "Copy the image with image_convert."
    ),
}


class Settings(NamedTuple):
    version: int
    lazy_refcounts: bool
    refcount_bits: int


def settings_of(header: Header) -> Settings:
    is_lazy = bool(header.fields["compatible_features"] & layout.LAZY_REFCOUNTS)
    return Settings(header.version, is_lazy, header.refcount_bits)


def wanted_settings(header: Header, values: Mapping[str, object]) -> Settings:
    """What is not given stays, except that version 2 has no lazy refcounts."""
    options, old = Options(values, header.size), settings_of(header)
    for name in values:
        if name not in _AMENDABLE:
            advice = _ELSEWHERE.get(name, "")
            raise options.invalid(name, f"cannot be amended: only {', '.join(_AMENDABLE)} can. {advice}".rstrip(". "))
        if options.text(name) == "":
            raise options.invalid(name, "is empty")
    version = old.version
    if options.text("compat"):
        version = layout.VERSIONS[options.choice("compat", tuple(layout.VERSIONS))]
    is_lazy = old.lazy_refcounts and version == 3
    if options.text("lazy_refcounts"):
        is_lazy = options.flag("lazy_refcounts")
    bits = options.power_of_two("refcount_bits", old.refcount_bits, 1, 1 << layout.MAX_REFCOUNT_ORDER)
    if version == 2 and is_lazy:
        raise _needs_version_3(header, "lazy_refcounts", "Set compat: 1.1.")
    if version == 2 and bits != 16:
        raise _needs_version_3(header, f"refcount_bits {bits}", "Set compat: 1.1, or refcount_bits: 16.")
    return Settings(version, is_lazy, bits)


def lacks_snapshot_sizes(image: Metadata) -> bool:
    """Version 3 requires them."""
    return any(entry.disk_size is None for entry in image.snapshots)


def amend(image: Metadata, wanted: Settings) -> Iterator[Patch]:
    header = image.header
    if wanted.version < header.version:
        require_downgradable(image)
    transaction = yield from begin(image, wanted.refcount_bits)
    if wanted.version < header.version:
        yield from Downgrade(image, transaction).patches()
    if wanted.version == 3:
        if lacks_snapshot_sizes(image):
            yield from store_records(transaction, image, read_records(image))
        others = header.fields["compatible_features"] & ~layout.LAZY_REFCOUNTS
        transaction.fields["compatible_features"] = others | layout.LAZY_REFCOUNTS * wanted.lazy_refcounts
    yield from transaction.commit(version=wanted.version)


def _needs_version_3(header: Header, what: str, advice: str) -> DiskError:
    return header.device.error(Code.INVALID_ARGUMENT, f"cannot have {what} with compat 0.10. {advice}")
