"""The formats, and opening an image as one of them.

Nothing can be imported inside the sandbox, and under Ansible every import is compiled afresh. So a worker starts with
raw and qcow2 alone, and is started again with all formats if it meets another.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

from .._protocol.errors import Code, DiskError
from .._protocol.wire import FORMATS, WRITABLE_FORMATS
from .device import Device
from .image import Image
from .options import Options
from .qcow2.image import Qcow2
from .qcow2.target import Qcow2Target
from .raw import Raw, RawTarget
from .signatures import detect_in, may_be_growing_vhd
from .target import Target


class Format(NamedTuple):
    open: Callable[[Device], Image]
    target: Callable[[Options], Target]
    claims: Callable[[Device], bool] = lambda _device: False
    """Whether a file that seems to be raw is its own after all."""
    salvage_parent_names: Callable[[Device], list[str]] = lambda _device: []
    """Of an image that is too damaged to be opened, if they can still be believed."""


class NotLoadedError(Exception):
    """The format is supported, but not by this worker."""


_LOADED = {"raw": Format(Raw, RawTarget), "qcow2": Format(Qcow2, Qcow2Target)}
_ALIASES = {"vpc": "vhd", "file": "raw", "host_device": "raw"}


def load_all() -> None:
    from .parallels import Parallels
    from .qed import Qed
    from .vdi import Vdi
    from .vhd.fixed import is_interrupted_growth
    from .vhd.header import salvage_parent_names
    from .vhd.image import Vhd
    from .vhd.target import VhdTarget
    from .vhdx.image import Vhdx
    from .vhdx.target import VhdxTarget
    from .vmdk.image import Vmdk
    from .vmdk.target import VmdkTarget

    _LOADED["vmdk"] = Format(Vmdk, VmdkTarget)
    _LOADED["vhd"] = Format(Vhd, VhdTarget, is_interrupted_growth, salvage_parent_names)
    _LOADED["vhdx"] = Format(Vhdx, VhdxTarget)
    for reader in (Vdi, Qed, Parallels):
        _LOADED[reader.format] = Format(reader, functools.partial(_no_target, reader.format))


def _no_target(name: str, _options: Options) -> Target:
    raise DiskError(
        Code.UNSUPPORTED,
        f"The format {name} can only be read. For a new image, choose one of {', '.join(WRITABLE_FORMATS)}.",
    )


def lookup(name: str) -> Format:
    if name not in _LOADED:
        raise NotLoadedError
    return _LOADED[name]


def apparent_format(device: Device) -> str:
    name = detect_in(device)
    return "vhd" if name == "raw" and may_be_growing_vhd(device) and lookup("vhd").claims(device) else name


def open_image(device: Device, declared: str | None) -> Image:
    image = open_without_parts(device, declared)
    image.open_parts()
    return image


def open_without_parts(device: Device, declared: str | None) -> Image:
    """`declared` is the user's word, or a child's. It beats detection."""
    name = _ALIASES.get(declared.lower(), declared.lower()) if declared else apparent_format(device)
    if name not in FORMATS:
        raise device.error(
            Code.UNSUPPORTED,
            f"has the format {name}, which is not supported. Convert it to one of {', '.join(WRITABLE_FORMATS)}. "
            "If it is a raw disk that only looks like this, set format: raw.",
        )
    try:
        image = lookup(name).open(device)
    except DiskError as error:
        if declared and error.code in (Code.CORRUPT, Code.UNSUPPORTED):
            raise _of_another_format(device, name, error) from None
        raise
    image.is_guessed = not declared
    return image


def _of_another_format(device: Device, declared: str, error: DiskError) -> DiskError:
    """A file that does not open as `declared` may be a healthy one of another format."""
    found = detect_in(device)
    hint = "format says what a file is already. To convert it, use the target_format of image_convert."
    if found == declared:
        return error
    if found == "raw":
        return DiskError(error.code, f"{error.msg} Or it is not {declared} at all: {hint}")
    return device.error(error.code, f"is a {found} image, but is stated to be {declared}. The option {hint}")
