"""One workload, for a module and for qemu-img in turns, each on images that are as good as new."""

from __future__ import annotations

import contextlib
import json
import os
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from . import images, timing
from .images import M, Store
from .timing import Cost
from .workloads import Done, Workload

_SAMPLE = 256 * M


class Outcome(NamedTuple):
    """Medians, in seconds. `flags` are qemu-img's best. `size` is that of our compressed image, as a share of its."""

    ours: float
    theirs: float
    flags: str = ""
    floor: float | None = None
    size: float | None = None


class Contest:
    """If it `is_cold`, the images are read from the disk, and otherwise from the page cache."""

    def __init__(self, workload: Workload, store: Store, scratch: Path, *, is_cold: bool) -> None:
        self._workload = workload
        self._store = store
        self._scratch = scratch
        self._is_cold = is_cold
        self._original = store.folder(workload.images)
        self._sizes: dict[str, int] = {}

    def run(self, rounds: int) -> Outcome:
        workload = self._workload
        tried = {flags: self.theirs(flags, is_sample=workload.compresses) for flags in workload.variants}
        best = min(tried, key=tried.__getitem__)
        ours, theirs, floors = [], [] if workload.compresses else [tried[best]], []
        for number in range(rounds):
            ours.append(self.ours(verifies=number == 0).seconds)
            if len(theirs) < rounds:
                theirs.append(self.theirs(best))
            if workload.has_floor:
                floors.append(self.floor())
        size = self._sizes["ours"] / self._sizes["theirs"] if workload.compresses else None
        floor = statistics.median(floors) if floors else None
        return Outcome(statistics.median(ours), statistics.median(theirs), best, floor, size)

    def ours(self, *, verifies: bool, watches_memory: bool = False) -> Cost:
        with self._ready() as (folder, names):
            given = {"path": "{top}", **self._workload.options}
            options = {key: each.format(**names) if isinstance(each, str) else each for key, each in given.items()}
            command = timing.module_command(self._workload.module, options, self._scratch / "arguments.json")
            cost = timing.timed([command], folder, watches_memory=watches_memory)
            self._note_size("ours", folder)
            if verifies:
                self._workload.verify(Done(self._store, self._original, folder, json.loads(cost.output)))
        return cost

    def theirs(self, flags: str, *, is_sample: bool = False) -> float:
        with self._ready() as (folder, names):
            if is_sample:
                part = {"driver": "raw", "size": _SAMPLE, "file": {"driver": "file", "filename": names["top"]}}
                names["top"] = "json:" + json.dumps(part, separators=(",", ":"))
            commands = [command.format(flags=flags, **names).split() for command in self._workload.commands]
            seconds = timing.timed(commands, folder).seconds
            self._note_size("theirs", folder)
        return seconds

    def floor(self) -> float:
        """The system disk's data, written directly."""
        source = self._store.top(images.qcow2)
        self._set_cache([source])
        with tempfile.TemporaryDirectory(dir=self._scratch) as folder:
            return timing.timed([["dd", f"if={source}", "of=dest", "bs=16M", "oflag=direct"]], Path(folder)).seconds

    def _note_size(self, side: str, folder: Path) -> None:
        if self._workload.compresses:
            self._sizes[side] = (folder / "dest").stat().st_size

    @contextlib.contextmanager
    def _ready(self) -> Iterator[tuple[Path, dict[str, str]]]:
        """The folder to run in, and what the workload's placeholders stand for."""
        with self._new_folder() as folder:
            source = folder if self._workload.writes else self._original
            if self._workload.writes:
                subprocess.run(["cp", "--reflink=never", *self._original.iterdir(), folder], check=True)
            names = {"top": str(source / "top")}
            if "{raw}" in self._workload.options.values():
                names["raw"] = str(self._store.top(images.raw))
            self._set_cache([*source.iterdir(), *map(Path, names.values())])
            yield folder, names

    def _set_cache(self, files: list[Path]) -> None:
        os.sync()
        for path in set(files):
            with path.open("rb", buffering=0) as file:
                if self._is_cold:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                elif path.stat().st_size < 16 * self._store.size:  # Otherwise it is nearly all holes.
                    subprocess.run(["cat"], stdin=file, stdout=subprocess.DEVNULL, check=True)

    @contextlib.contextmanager
    def _new_folder(self) -> Iterator[Path]:
        with contextlib.ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=self._scratch)))
            if self._workload.filesystem:
                device, folder = folder / "device", folder / "mounted"
                folder.mkdir()
                with device.open("wb") as file:
                    file.truncate(4 * self._store.size)
                subprocess.run([f"mkfs.{self._workload.filesystem}", "-q", device], check=True)
                subprocess.run(["mount", "-o", "loop", device, folder], check=True)
                stack.callback(lambda: subprocess.run(["umount", folder], check=True))
            yield folder
