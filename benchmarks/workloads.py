"""What is measured: how each workload's images are made, and the same job for the modules and for qemu-img."""

from __future__ import annotations

import json
import os
import random
import shutil
import struct
import subprocess
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

K, M, G, T = (1 << bits for bits in (10, 20, 30, 40))
CLUSTER = 64 * K


@dataclass(frozen=True)
class Workload:
    """`build(folder, scale)` makes the images. Both tools run in a copy of that folder, and `verify` judges ours."""

    name: str
    title: str
    target: float
    build: Callable[[Path, int], None]
    module: str
    options: Callable[[int], dict[str, object]]
    commands: Callable[[int], Sequence[str]]
    verify: Callable[[Path, Path, dict[str, Any], int], None]
    writes: bool = True
    filesystem: str | None = None


def tool(folder: Path, command: str, script: Iterable[str] = ()) -> str:
    return subprocess.run(
        command.split(), cwd=folder, input="\n".join(script), check=True, capture_output=True, text=True
    ).stdout


def require(holds: bool, what: str) -> None:
    if not holds:
        raise SystemExit(f"Wrong result: {what}")


def _overlay(folder: Path, name: str, parent: str, writes: Iterable[tuple[int, int]], flags: str = "") -> None:
    tool(folder, f"qemu-img create -f qcow2 -b {parent} -F qcow2 {name}")
    _fill(folder, name, writes, flags)


def _fill(folder: Path, name: str, writes: Iterable[tuple[int, int]], flags: str = "") -> None:
    """With a real program, as on a guest's disk. Each layer starts at another place in it."""
    source, program = folder / "pattern", Path(shutil.which("qemu-img") or "").read_bytes()
    start = random.Random(name).randrange(len(program))
    source.write_bytes(program[start:] + program[: start - 1])
    script = (f"write -q {flags} -s pattern {offset} {length}" for offset, length in writes)
    tool(folder, f"qemu-io -t unsafe {name}", script)
    source.unlink()


def _long_runs(folder: Path, scale: int) -> None:
    tool(folder, f"qemu-img create -f qcow2 base {8 * G * scale}")
    _overlay(folder, "top", "base", ((run * 256 * M, 64 * M) for run in range(32 * scale)))


def _scattered(folder: Path, scale: int) -> None:
    tool(folder, f"qemu-img create -f qcow2 base {64 * G * scale}")
    places = random.Random(1).sample(range(64 * G * scale // CLUSTER), 16384 * scale)
    _overlay(folder, "top", "base", ((place * CLUSTER, CLUSTER) for place in places))


def _compressed(folder: Path, scale: int) -> None:
    tool(folder, f"qemu-img create -f qcow2 base {4 * G * scale}")
    _overlay(folder, "top", "base", ((run * 64 * M, 16 * M) for run in range(64 * scale)), "-c")


def _twenty_layers(folder: Path, scale: int) -> None:
    """Each holds 100 MiB, in runs of 1 MiB."""
    tool(folder, f"qemu-img create -f qcow2 base {8 * G * scale}")
    for number in range(1, 21):
        places = random.Random(number).sample(range(8 * K * scale), 100 * scale)
        _overlay(folder, str(number), str(number - 1) if number > 1 else "base", ((p * M, M) for p in places))
    _overlay(folder, "top", "20", [(0, M)])


def _preallocated(folder: Path, scale: int) -> None:
    tool(folder, f"qemu-img create -f qcow2 -o preallocation=metadata top {T * scale}")


def _shuffled(folder: Path, scale: int) -> None:
    """Preallocated metadata, with the L2 entries shuffled across the whole disk."""
    tool(folder, f"qemu-img create -f qcow2 -o preallocation=metadata top {64 * G * scale}")
    with (folder / "top").open("r+b") as image:
        count, l1_offset = struct.unpack_from(">IQ", image.read(48), 36)
        l1 = os.pread(image.fileno(), 8 * count, l1_offset)
        tables, layout = [entry % (1 << 56) for (entry,) in struct.iter_unpack(">Q", l1)], struct.Struct(">8192Q")
        entries = [entry for table in tables for entry in layout.unpack(os.pread(image.fileno(), CLUSTER, table))]
        random.Random(1).shuffle(entries)
        for number, table in enumerate(tables):
            os.pwrite(image.fileno(), layout.pack(*entries[8192 * number : 8192 * (number + 1)]), table)


def _same_content(original: Path, ours: Path, _result: dict[str, Any], _scale: int) -> None:
    tool(ours, f"qemu-img compare {original / 'top'} top")
    tool(ours, "qemu-img check base")
    chain = json.loads(tool(ours, "qemu-img info --backing-chain --output=json top"))
    require(len(chain) == 2 and chain[0]["actual-size"] < 2 * M, "the data is not in the base")


def _same_copy(original: Path, ours: Path, result: dict[str, Any], _scale: int) -> None:
    tool(ours, f"qemu-img compare {original / 'top'} dest")
    require(result["changed"], "there was nothing to do")


def _same_measure(original: Path, _ours: Path, result: dict[str, Any], _scale: int) -> None:
    theirs = json.loads(tool(original, "qemu-img measure --output=json -O qcow2 top"))
    require(result["required"] == theirs["required"], f"{result} against {theirs}")


def _same_check(original: Path, _ours: Path, result: dict[str, Any], _scale: int) -> None:
    image = "driver=qcow2,file.filename=top,refcount-cache-size=64M"  # Its default cache would take it minutes.
    theirs = json.loads(tool(original, f"qemu-img check --output=json --image-opts {image}"))
    require(result["clean"] and result["image_end_offset"] == theirs["image-end-offset"], f"{result} against {theirs}")


def _halved(_original: Path, ours: Path, _result: dict[str, Any], scale: int) -> None:
    theirs = json.loads(tool(ours, "qemu-img check --output=json top"))
    require(theirs["total-clusters"] == theirs["allocated-clusters"] == T * scale // 2 // CLUSTER, str(theirs))


def _commit(
    name: str, title: str, target: float, build: Callable[[Path, int], None], on: str | None = None
) -> Workload:
    commands = ["qemu-img commit top"]
    return Workload(
        name, title, target, build, "image_commit", lambda _: {}, lambda _: commands, _same_content, True, on
    )


def _convert(target: str) -> Workload:
    options: dict[str, object] = {"dest": "dest", "target_format": target}
    name, title, commands = (
        f"convert-{target}",
        f"convert 2 GiB to {target}",
        [f"qemu-img convert -O {target} top dest"],
    )
    return Workload(name, title, 1.0, _long_runs, "image_convert", lambda _: options, lambda _: commands, _same_copy)


def _reading(name: str, title: str, target: float, build: Callable[[Path, int], None]) -> Workload:
    command, verify = ("measure -O qcow2", _same_measure) if name.startswith("measure") else ("check", _same_check)
    module = f"image_{command.split()[0]}"
    return Workload(
        name, title, target, build, module, lambda _: {}, lambda _: [f"qemu-img {command} top"], verify, False
    )


WORKLOADS = [
    _commit("runs", "commit 2 GiB in long runs", 0.8, _long_runs),
    _commit("scattered", "commit 16,384 scattered clusters", 0.7, _scattered),
    _commit("reflink", "commit 2 GiB on XFS with reflink", 0.15, _long_runs, "xfs"),
    _commit("zlib", "commit 1 GiB of zlib clusters", 1.0, _compressed),
    Workload(
        "merge",
        "merge 20 layers",
        0.7,
        _twenty_layers,
        "image_merge",
        lambda _: {},
        lambda _: [
            "qemu-img commit -b base 20",
            "qemu-img rebase -u -b base -F qcow2 top",
            "rm " + " ".join(map(str, range(1, 21))),
        ],
        _same_content,
    ),
    _reading("measure", "measure 1 TiB, preallocated metadata", 0.6, _preallocated),
    _reading("check", "check the same", 1.0, _preallocated),
    Workload(
        "shrink",
        "shrink the same to 512 GiB",
        0.2,
        _preallocated,
        "image_resize",
        lambda scale: {"size": T * scale // 2, "shrink": True},
        lambda scale: [f"qemu-img resize --shrink top {T * scale // 2}"],
        _halved,
    ),
    _reading("measure-random", "measure 1 M clusters in random order", 1.5, _shuffled),
    _reading("check-random", "check the same", 1.5, _shuffled),
    *map(_convert, ("qcow2", "raw", "vmdk", "vpc", "vhdx")),
]
