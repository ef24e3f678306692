"""The images that the workloads start from. qemu-img makes them, and they are kept for the next run."""

from __future__ import annotations

import itertools
import json
import os
import random
import shutil
import struct
import subprocess
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

K, M, G, T = (1 << bits for bits in (10, 20, 30, 40))
CLUSTER = 64 * K
USUAL_SIZE = 4 * G


def tool(folder: Path, command: str, script: Iterable[str] = ()) -> str:
    return subprocess.run(
        command.split(), cwd=folder, input="\n".join(script), check=True, capture_output=True, text=True
    ).stdout


class Store:
    """Each set of images is a folder, in which `top` is the image to work on. The system disk holds `size` bytes."""

    def __init__(self, scratch: Path, tree: Path, size: int) -> None:
        self.tree = tree
        self.size = size
        self._home = scratch / f"{size // M}MiB-of-{'-'.join(tree.parts[1:])}"

    def folder(self, images: Images) -> Path:
        folder = self._home / images.__name__
        if not folder.is_dir():
            draft = folder.with_suffix(".draft")
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir(parents=True)
            images(draft, self)
            draft.rename(folder)
        return folder

    def top(self, images: Images) -> Path:
        return self.folder(images) / "top"

    def scaled(self, usual: int) -> int:
        """For a workload that has no files."""
        return usual * self.size // USUAL_SIZE


Images = Callable[[Path, Store], None]


def raw(folder: Path, store: Store) -> None:
    """An ext4 disk that is half full of the tree's files. A tree that is too small goes in several times."""
    tool(folder, f"mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=0 top {2 * store.size // K}k")
    with tempfile.TemporaryDirectory() as mounted:
        tool(folder, f"mount -o loop top {mounted}")
        try:
            _copy_files(store, Path(mounted))
        finally:
            tool(folder, f"umount {mounted}")


def _copy_files(store: Store, target: Path) -> None:
    def files() -> Iterator[Path]:
        for parent, folders, names in os.walk(store.tree):
            folders.sort()
            yield from (
                path for name in sorted(names) if (path := Path(parent, name)).is_file() and not path.is_symlink()
            )

    left = store.size
    for copy in itertools.count():
        for path in files():
            destination = target / str(copy) / path.relative_to(store.tree)
            destination.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, destination)
            left -= destination.stat().st_size
            if left <= 0:
                return
        if left == store.size:
            raise SystemExit(f"{store.tree} has no files.")


def qcow2(folder: Path, store: Store) -> None:
    tool(folder, f"qemu-img convert -O qcow2 {store.top(raw)} top")


def wasteful(folder: Path, store: Store) -> None:
    """The guest has written zeros to a tenth of its data, in runs of 1 MiB."""
    shutil.copy(store.top(qcow2), folder / "top")
    extents = [each for each in json.loads(tool(folder, "qemu-img map --output=json top")) if each["data"]]
    places = [at for each in extents for at in range(each["start"], each["start"] + each["length"] - M + 1, M)]
    zeroed = random.Random(1).sample(places, sum(each["length"] for each in extents) // M // 10)
    tool(folder, "qemu-io -t unsafe top", (f"write -q -P 0 {place} {M}" for place in zeroed))


def zlib(folder: Path, store: Store) -> None:
    tool(folder, f"qemu-img convert -c -O qcow2 {store.top(raw)} top")


def zstd(folder: Path, store: Store) -> None:
    tool(folder, f"qemu-img convert -c -O qcow2 -o compression_type=zstd {store.top(raw)} top")


def stream(folder: Path, store: Store) -> None:
    tool(folder, f"qemu-img convert -O vmdk -o subformat=streamOptimized {store.top(raw)} top")


def raw_xz(folder: Path, store: Store) -> None:
    _xz(folder, store.top(raw))


def qcow2_xz(folder: Path, store: Store) -> None:
    _xz(folder, store.top(qcow2))


def _xz(folder: Path, source: Path) -> None:
    """The quickest level, since the others would take an hour to make."""
    with (folder / "top").open("wb") as packed:
        subprocess.run(["xz", "-0", "-T0", "-c", source], stdout=packed, check=True)


def overlay_on_zlib(folder: Path, store: Store) -> None:
    """The guest has written a twentieth as much as the base holds."""
    shutil.copy(store.top(zlib), folder / "base")
    tool(folder, "qemu-img create -f qcow2 -b base -F qcow2 top")
    places = random.Random(1).sample(range(2 * store.size // M), store.size // M // 20)
    _write(folder, "top", store, ((place * M, M) for place in places))


def overlay(folder: Path, store: Store) -> None:
    _on_empty_base(folder, store, qcow2)


def zlib_overlay(folder: Path, store: Store) -> None:
    _on_empty_base(folder, store, zlib)


def _on_empty_base(folder: Path, store: Store, content: Images) -> None:
    tool(folder, f"qemu-img create -f qcow2 base {store.top(raw).stat().st_size}")
    shutil.copy(store.top(content), folder / "top")
    tool(folder, "qemu-img rebase -u -b base -F qcow2 top")


def twenty_layers(folder: Path, store: Store) -> None:
    """The system disk is dealt out to them at random, in runs of 1 MiB."""
    size, dice = store.top(raw).stat().st_size, random.Random(1)
    owners = [dice.randint(1, 20) for _ in range(size // M)]
    tool(folder, f"qemu-img create -f qcow2 base {size}")
    for number in range(1, 21):
        with store.top(raw).open("rb") as disk, (folder / "part").open("wb") as part:
            part.truncate(size)
            for offset in (index * M for index, owner in enumerate(owners) if owner == number):
                if (data := os.pread(disk.fileno(), M, offset)) != bytes(M):
                    os.pwrite(part.fileno(), data, offset)
        tool(folder, f"qemu-img convert -f raw -O qcow2 part {number}")
        tool(folder, f"qemu-img rebase -u -b {number - 1 or 'base'} -F qcow2 {number}")
        (folder / "part").unlink()
    tool(folder, "qemu-img create -f qcow2 -b 20 -F qcow2 top")


def small_writes(folder: Path, store: Store) -> None:
    _with_small_writes(folder, store, "extended_l2=off")


def small_writes_extended(folder: Path, store: Store) -> None:
    _with_small_writes(folder, store, "extended_l2=on,cluster_size=128k")


def _with_small_writes(folder: Path, store: Store, options: str) -> None:
    """One for each 128 KiB that the system disk holds, anywhere on it."""
    tool(folder, f"qemu-img convert -O qcow2 -o {options} {store.top(raw)} base")
    tool(folder, f"qemu-img create -f qcow2 -o {options} -b base -F qcow2 top")
    places = random.Random(1).sample(range(2 * store.size // (4 * K)), store.size // (128 * K))
    _write(folder, "top", store, ((place * 4 * K, 4 * K) for place in places))


def _write(folder: Path, name: str, store: Store, writes: Iterable[tuple[int, int]]) -> None:
    with store.top(qcow2).open("rb") as disk:
        (folder / "pattern").write_bytes(os.pread(disk.fileno(), M, store.size // 2))
    tool(folder, f"qemu-io -t unsafe {name}", (f"write -q -s pattern {offset} {length}" for offset, length in writes))
    (folder / "pattern").unlink()


def preallocated(folder: Path, store: Store) -> None:
    tool(folder, f"qemu-img create -f qcow2 -o preallocation=metadata top {store.scaled(T) // G * G}")


def shuffled(folder: Path, store: Store) -> None:
    """Preallocated metadata, with the L2 entries shuffled across the whole disk."""
    tool(folder, f"qemu-img create -f qcow2 -o preallocation=metadata top {max(store.scaled(64), 1) * G}")
    with (folder / "top").open("r+b") as image:
        count, l1_offset = struct.unpack_from(">IQ", image.read(48), 36)
        l1 = os.pread(image.fileno(), 8 * count, l1_offset)
        tables, layout = [entry % (1 << 56) for (entry,) in struct.iter_unpack(">Q", l1)], struct.Struct(">8192Q")
        entries = [entry for table in tables for entry in layout.unpack(os.pread(image.fileno(), CLUSTER, table))]
        random.Random(1).shuffle(entries)
        for number, table in enumerate(tables):
            os.pwrite(image.fileno(), layout.pack(*entries[8192 * number : 8192 * (number + 1)]), table)
