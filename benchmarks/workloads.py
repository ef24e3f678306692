"""What is measured: the same job for a module and for qemu-img, and how qemu-img judges our result."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from . import images
from .images import CLUSTER, G, Images, M, Store, tool

_OF_CONVERT, _OF_OTHERS = ("-t none", "-W -m 16", ""), ("-t none", "")


class Done(NamedTuple):
    """A module has run in `folder`. The images in `original` are as they were before."""

    store: Store
    original: Path
    folder: Path
    result: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Workload:
    """In `commands` and `options`, `{top}` is the image to work on, and `{flags}` each of the `variants` in turn.

    One that `writes` works on a copy of its images. `has_floor` says that it writes just the system disk's data.
    One that `compresses` takes minutes, so the variant is chosen on a part of the disk.
    """

    name: str
    title: str
    target: float
    images: Images
    module: str
    options: Mapping[str, object]
    commands: Sequence[str]
    verify: Callable[[Done], None]
    variants: Sequence[str] = ("",)
    writes: bool = False
    has_floor: bool = False
    compresses: bool = False
    filesystem: str | None = None


def require(holds: bool, what: str) -> None:
    if not holds:
        raise SystemExit(f"Wrong result: {what}")


def _is_in_the_base(done: Done) -> None:
    tool(done.folder, f"qemu-img compare {done.original / 'top'} top")
    tool(done.folder, "qemu-img check base")
    chain = json.loads(tool(done.folder, "qemu-img info --backing-chain --output=json top"))
    require(len(chain) == 2 and chain[0]["actual-size"] < 2 * M, "the data is not in the base")


def _is_a_copy(done: Done) -> None:
    has_same_content = done.original.name in ("zlib", "zstd", "stream", "raw_xz", "qcow2_xz")
    tool(
        done.folder,
        f"qemu-img compare {done.store.top(images.raw) if has_same_content else done.original / 'top'} dest",
    )
    require(done.result["changed"], "there was nothing to do")


def _is_unchanged(done: Done) -> None:
    require(not done.result["changed"], "the copy was made again")


def _same_measure(done: Done) -> None:
    theirs = json.loads(tool(done.original, "qemu-img measure --output=json -O qcow2 top"))
    require(done.result["required"] == theirs["required"], f"{done.result} against {theirs}")


def _same_check(done: Done) -> None:
    image = "driver=qcow2,file.filename=top,refcount-cache-size=64M"  # Its default cache would take it minutes.
    theirs = json.loads(tool(done.original, f"qemu-img check --output=json --image-opts {image}"))
    is_same = done.result["clean"] and done.result["image_end_offset"] == theirs["image-end-offset"]
    require(is_same, f"{done.result} against {theirs}")


def _is_shrunk(done: Done) -> None:
    theirs = json.loads(tool(done.folder, "qemu-img check --output=json top"))
    require(theirs["total-clusters"] == theirs["allocated-clusters"] == 50 * G // CLUSTER, str(theirs))


def _is_compact(done: Done) -> None:
    tool(done.folder, f"qemu-img compare {done.original / 'top'} top")
    tool(done.folder, "qemu-img check top")
    tool(done.folder, f"qemu-img convert -O qcow2 {done.original / 'top'} fresh")
    ours, fresh = ((done.folder / name).stat().st_size for name in ("top", "fresh"))
    require(ours <= 1.02 * fresh, f"{ours} bytes against the {fresh} of a fresh copy")


def _commit(name: str, title: str, target: float, source: Images, **more: Any) -> Workload:
    commands = ["qemu-img commit {flags} top"]
    return Workload(
        name, title, target, source, "image_commit", {}, commands, _is_in_the_base, _OF_OTHERS, True, **more
    )


def _convert(name: str, title: str, target: float, source: Images, format: str, **more: Any) -> Workload:
    settings, compresses = more.pop("settings", {}), more.get("compresses", False)
    options = {"dest": "dest", "target_format": format, "target_options": settings, "compress": compresses}
    spelled = "".join(f" -o {key}={value}" for key, value in settings.items())
    commands = [f"qemu-img convert {{flags}}{' -c' * compresses} -O {format}{spelled} {{top}} dest"]
    return Workload(name, title, target, source, "image_convert", options, commands, _is_a_copy, _OF_CONVERT, **more)


def _provision(name: str, title: str, source: Images, format: str) -> Workload:
    options = {"dest": "dest", "min_size": "100G"}
    commands = [
        "cp -s {top} disk.xz",
        "xz -d -f disk.xz",
        f"qemu-img convert {{flags}} -f {format} -O qcow2 disk dest",
        "qemu-img resize dest 100G",
        "rm disk",
    ]
    return Workload(name, title, 1.0, source, "image_convert", options, commands, _is_a_copy)


def _reading(name: str, title: str, target: float, source: Images) -> Workload:
    command, verify = ("measure -O qcow2", _same_measure) if name.startswith("measure") else ("check", _same_check)
    return Workload(
        name, title, target, source, f"image_{command.split()[0]}", {}, [f"qemu-img {command} {{top}}"], verify
    )


_MERGE = [
    "qemu-img commit {flags} -b base 20",
    "qemu-img rebase -u -b base -F qcow2 top",
    "rm " + " ".join(map(str, range(1, 21))),
]

WORKLOADS = [
    _commit("commit", "commit", 0.7, images.overlay, has_floor=True),
    Workload(
        "merge",
        "merge 20 layers",
        0.7,
        images.twenty_layers,
        "image_merge",
        {},
        _MERGE,
        _is_in_the_base,
        _OF_OTHERS,
        True,
    ),
    _commit("small", "commit random 4 KiB writes", 0.7, images.small_writes),
    _commit("small-extended", "the same, with extended L2", 0.7, images.small_writes_extended),
    _commit("commit-zlib", "commit zlib clusters", 1.0, images.zlib_overlay),
    _commit("reflink", "commit on XFS with reflink", 0.15, images.overlay, filesystem="xfs"),
    _convert("raw-qcow2", "raw to qcow2", 1.0, images.raw, "qcow2", has_floor=True),
    _convert("qcow2-raw", "qcow2 to raw", 1.0, images.qcow2, "raw", has_floor=True),
    _convert("zlib-raw", "zlib qcow2 to raw", 0.8, images.zlib, "raw"),
    _convert("zlib-qcow2", "zlib qcow2 to qcow2", 0.8, images.zlib, "qcow2"),
    _convert("zstd-raw", "zstd qcow2 to raw", 0.8, images.zstd, "raw"),
    _convert("zstd-qcow2", "zstd qcow2 to qcow2", 0.8, images.zstd, "qcow2"),
    _convert("flatten", "flatten an overlay on zlib", 0.8, images.overlay_on_zlib, "qcow2"),
    _convert("stream-qcow2", "streamOptimized to qcow2", 0.7, images.stream, "qcow2"),
    _convert("raw-zlib", "raw to zlib qcow2", 0.4, images.raw, "qcow2", compresses=True),
    _convert(
        "raw-stream",
        "raw to streamOptimized",
        0.4,
        images.raw,
        "vmdk",
        compresses=True,
        settings={"subformat": "streamOptimized"},
    ),
    _convert(
        "raw-zstd",
        "raw to zstd qcow2",
        1.0,
        images.raw,
        "qcow2",
        compresses=True,
        settings={"compression_type": "zstd"},
    ),
    _provision("xz-raw", "raw.xz to a grown qcow2", images.raw_xz, "raw"),
    _provision("xz-qcow2", "qcow2.xz to a grown qcow2", images.qcow2_xz, "qcow2"),
    Workload(
        "unchanged",
        "convert with nothing to do, against compare",
        1.0,
        images.qcow2,
        "image_convert",
        {"dest": "{raw}", "target_format": "raw"},
        ["qemu-img compare {flags} {top} {raw}"],
        _is_unchanged,
        ("", "-T none"),
    ),
    Workload(
        "compact",
        "compact with a tenth to free, against convert",
        1.0,
        images.wasteful,
        "image_compact",
        {},
        ["qemu-img convert {flags} -O qcow2 top dest"],
        _is_compact,
        _OF_CONVERT,
        writes=True,
    ),
    _reading("measure", "measure 1 TiB of preallocated metadata", 0.6, images.preallocated),
    _reading("check", "check the same", 1.0, images.preallocated),
    Workload(
        "shrink",
        "shrink the same to 50 GiB",
        0.2,
        images.preallocated,
        "image_resize",
        {"size": "50G", "shrink": True},
        ["qemu-img resize --shrink top 50G"],
        _is_shrunk,
        writes=True,
    ),
    _reading("measure-random", "measure a million clusters in random order", 1.5, images.shuffled),
    _reading("check-random", "check the same", 1.5, images.shuffled),
]
