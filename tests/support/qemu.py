"""Images that qemu makes and judges. Nothing here uses the product's code."""

import hashlib
import json
import os
import random
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

K, M, G, T = (1 << bits for bits in (10, 20, 30, 40))


def qemu_img(*arguments, ok=(0,), cwd=None):
    done = subprocess.run(["qemu-img", *map(str, arguments)], capture_output=True, cwd=cwd, check=False)
    assert done.returncode in ok, f"qemu-img {arguments}: {done.stderr.decode(errors='replace')}"
    return done.stdout.decode(errors="replace")


def option_text(options):
    spelled = {True: "on", False: "off"}
    return ",".join(f"{key}={spelled[value] if isinstance(value, bool) else value}" for key, value in options.items())


def pattern(seed, length):
    """Compressible bytes without zeros, which differ at any shift by whole sectors up to a megabyte."""
    period = bytes(random.Random(seed).choices(range(1, 256), k=2053))
    return (period * (length // len(period) + 1))[:length]


class Verdict(NamedTuple):
    corruptions: int
    leaks: int
    image_end_offset: int

    @property
    def clean(self):
        return not self.corruptions and not self.leaks


class Disk:
    """qemu runs in the image's folder, since that is where it looks for a data file with a relative name."""

    def __init__(self, path, format="qcow2"):
        self.path = Path(path)
        self.format = format

    def __fspath__(self):
        return str(self.path)

    def __str__(self):
        return str(self.path)

    def img(self, command, *arguments, ok=(0,)):
        return qemu_img(command, *arguments, ok=ok, cwd=self.path.parent)

    def create(self, size=None, **options):
        self.path.parent.mkdir(parents=True, exist_ok=True)
        chosen = ["-o", option_text(options)] if options else []
        self.img("create", "-f", self.format, *chosen, self.path, *([] if size is None else [size]))
        return self

    def overlay(self, name, size=None, *, absolute=False, format="qcow2", **options):
        child = Disk(self.path.parent / name, format)
        reference = self.path if absolute else os.path.relpath(self.path, child.path.parent)
        return child.create(size, backing_file=str(reference).replace(",", ",,"), backing_fmt=self.format, **options)

    def io(self, *commands, ok=(0,), cache="unsafe"):
        arguments = [word for command in commands for word in ("-c", command)]
        done = subprocess.run(
            ["qemu-io", "-f", self.format, "-t", cache, "-d", "unmap", *arguments, self.path],
            capture_output=True,
            text=True,
            cwd=self.path.parent,
            check=False,
        )
        assert done.returncode in ok, f"qemu-io {commands}: {done.stdout}{done.stderr}"
        return self

    def write(self, offset, length, byte):
        return self.io(f"write -P {byte} {offset} {length}")

    def put(self, offset, data, flags=""):
        with tempfile.NamedTemporaryFile() as source:
            source.write(data)
            source.flush()
            return self.io(f"write {flags} -s {source.name} {offset} {len(data)}")

    def zero(self, offset, length):
        return self.io(f"write -z {offset} {length}")

    def crash_after(self, *commands):
        """Leaves a lazy image dirty, and its enabled bitmaps in use."""
        return self.io(*commands, "flush", "sigraise 9", ok=(-9,), cache="writethrough")

    def snapshot(self, name):
        self.img("snapshot", "-c", name, self.path)
        return self

    def add_bitmap(self, name, granularity=64 * K, *, enabled=True):
        self.img("bitmap", "--add", "-g", granularity, *([] if enabled else ["--disable"]), self.path, name)
        return self

    def poke(self, offset, data):
        with self.path.open("r+b") as file:
            file.seek(offset)
            file.write(data)
        return self

    def peek(self, offset, length=8):
        """A big-endian number in the file."""
        with self.path.open("rb") as file:
            file.seek(offset)
            return int.from_bytes(file.read(length), "big")

    def content(self):
        """All that a guest sees."""
        with tempfile.NamedTemporaryFile() as flat:
            self.img("convert", "-f", self.format, "-O", "raw", self.path, flat.name)
            return Path(flat.name).read_bytes()

    def at_snapshot(self, name):
        """What a guest sees after a revert, which also restores the snapshot's size."""
        with tempfile.NamedTemporaryFile(dir=self.path.parent, prefix=".reverted") as copy:
            subprocess.run(["cp", "--sparse=always", self.path, copy.name], check=True)
            if self.info().get("dirty-flag"):
                self.img("check", "-r", "all", copy.name)
            for bitmap in self.details().get("bitmaps", []):
                self.img("bitmap", "--remove", copy.name, bitmap["name"])
            if self.details().get("extended-l2") and self.size % self.info()["cluster-size"]:
                Disk(copy.name).write(self.size - 1, 1, 0)  # qemu cannot grow from within a compressed cluster.
            self.img("snapshot", "-a", name, copy.name)
            return Disk(copy.name).content()

    def holds(self, offset, length, byte):
        """For disks that are too large for `content`."""
        command = ["qemu-io", "-r", "-f", self.format, "-c", f"read -q -P {byte} {offset} {length}", self.path]
        return subprocess.run(command, capture_output=True, cwd=self.path.parent, check=False).returncode == 0

    def info(self):
        return json.loads(self.img("info", "-U", "--output=json", "-f", self.format, self.path))

    def details(self):
        return self.info().get("format-specific", {}).get("data", {})

    @property
    def size(self):
        return self.info()["virtual-size"]

    @property
    def length(self):
        return self.path.stat().st_size

    @property
    def usage(self):
        return self.path.stat().st_blocks * 512

    def own_map(self):
        """The extents of this layer that are not left to its parent."""
        extents = json.loads(self.img("map", "--output=json", "-f", self.format, self.path))
        return [extent for extent in extents if extent["depth"] == 0 and extent["present"]]

    def check(self):
        if self.format == "raw":
            return Verdict(0, 0, self.length)
        found = json.loads(self.img("check", "--output=json", "-f", self.format, self.path, ok=(0, 2, 3)))
        return Verdict(found.get("corruptions", 0), found.get("leaks", 0), found.get("image-end-offset", 0))

    def measure(self, target="qcow2", snapshot=None, **options):
        chosen = (["-o", option_text(options)] if options else []) + (["-l", snapshot] if snapshot else [])
        found = json.loads(self.img("measure", "--output=json", "-f", self.format, "-O", target, *chosen, self.path))
        return found["required"], found["fully-allocated"], found.get("bitmaps", 0)

    def dirty_ranges(self, bitmap):
        """The (start, end) pairs that a backup tool would be told to copy."""
        with self.served("--read-only", "--bitmap", bitmap) as socket:
            source = f"driver=nbd,server.type=unix,server.path={socket},x-dirty-bitmap=qemu:dirty-bitmap:{bitmap}"
            extents = json.loads(qemu_img("map", "--output=json", "--image-opts", source))
        return [(extent["start"], extent["start"] + extent["length"]) for extent in extents if not extent["data"]]

    @contextmanager
    def served(self, *options):
        """Held open by qemu, with its locks, as by a VM."""
        with tempfile.TemporaryDirectory() as folder:
            socket, ready = Path(folder, "nbd"), Path(folder, "pid")
            command = ["qemu-nbd", "-t", "-f", self.format, "-k", socket, "--pid-file", ready, *options, self.path]
            with subprocess.Popen(command, cwd=self.path.parent, stderr=subprocess.PIPE) as server:
                try:
                    while not ready.exists():
                        assert server.poll() is None, server.stderr.read()
                        time.sleep(0.002)
                    yield socket
                finally:
                    server.terminate()


class Qemu:
    def __init__(self, folder):
        self.folder = folder

    def create(self, name, size, format="qcow2", **options):
        return Disk(self.folder / name, format).create(size, **options)

    def chain(self, layers, size=4 * M):
        """`0.qcow2` and its overlays, oldest first. Each has data of its own, and hides some of its parent's."""
        disks = [self.create("0.qcow2", size)]
        for number in range(layers):
            if number:
                disks.append(disks[-1].overlay(f"{number}.qcow2"))
            disks[-1].put(number * 96 * K, pattern(number, 160 * K))
        return disks


def fingerprint(folder):
    """Equal before and after, if no file under `folder` was touched."""
    return {
        str(path): (path.stat().st_mtime_ns, hashlib.sha256(path.read_bytes()).hexdigest())
        for path in sorted(Path(folder).rglob("*"))
        if path.is_file()
    }


def assert_same(actual, expected, what="content"):
    """Without pytest's diff of megabytes."""
    if actual != expected:
        offset = next((i for i, (a, b) in enumerate(zip(actual, expected)) if a != b), None)
        raise AssertionError(f"{what}: lengths {len(actual)} and {len(expected)}, first difference at {offset}")
