"""The target for packed sources and for the gate: archives, descriptors, manifests, compressed files and streams."""

import bz2
import gzip
import hashlib
import lzma
import tempfile
from pathlib import Path

from ansible_collections.hermetic.disk.plugins.module_utils._formats.packages.readers import unpacked
from ansible_collections.hermetic.disk.plugins.module_utils._formats.registry import open_image
from ansible_collections.hermetic.disk.plugins.module_utils._formats.stack import NOTHING, Stack, first_difference
from ansible_collections.hermetic.disk.plugins.module_utils._operations.sources import open_sequential
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.errors import DiskError
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.sources import (
    Inspect,
    Inspection,
    Locate,
    Located,
)
from support.packages import converted, ovf, squeezed, stream, tarred
from support.qemu import Disk, K, M, pattern
from support.runners import EngineRunner

from .bounds import Fault, require
from .memory_file import MemoryFile
from .memory_host import MemoryHost
from .script import Script

_SQUEEZES = (
    lambda data: gzip.compress(data, 1, mtime=0),
    lambda data: data,
    lambda data: lzma.compress(data, preset=0),
    lambda data: bz2.compress(data, 1),
)
_WORDS = (b"0", b"-1", b"77777777777", b"9" * 20, b"../", b"\0", b"\xff" * 12, b"\x80" + b"\x7f" * 11, b"%ff", b"&a;")


def _seeds(folder):
    raw = Disk(folder / "disk.raw", "raw").create(M).poke(0, pattern(1, 600)).poke(128 * K, pattern(2, 600))
    theirs, ours = stream(raw, folder / "disk.vmdk").path, folder / "ours.vmdk"
    options = {"target_format": "vmdk", "target_options": {"subformat": "streamOptimized"}}
    EngineRunner()("image_convert", path=raw, dest=ours, **options)
    (folder / "vm.ovf").write_text(ovf("ours.vmdk"))
    (folder / "vm.mf").write_text(f"SHA1(ours.vmdk)= {hashlib.sha1(ours.read_bytes()).hexdigest()}\n")
    dialects = [["--format=oldgnu"], *(["--format=pax", f"--sparse-version={each}"] for each in ("0.0", "0.1", "1.0"))]
    return [
        ours.read_bytes(),
        theirs.read_bytes(),
        converted(raw, folder / "disk.qcow2", "qcow2", "cluster_size=512").path.read_bytes(),
        squeezed(raw.content(), "zstd"),
        squeezed(raw.content(), "xz"),
        tarred(folder / "tar", folder, "vm.ovf", "vm.mf", "ours.vmdk").read_bytes(),
        *(tarred(folder / "tar", folder, "disk.raw", options=["-S", *each]).read_bytes() for each in dialects),
    ]


class PackageTarget:
    def __init__(self):
        with tempfile.TemporaryDirectory() as folder:
            self._seeds = _seeds(Path(folder))

    def openings(self):
        return [bytes([seed, squeeze]) for seed in range(len(self._seeds)) for squeeze in range(len(_SQUEEZES))]

    def __call__(self, data):
        script = Script(data)
        seed, squeeze = script.pick(self._seeds), script.pick(_SQUEEZES)
        plain = _spoiled(seed, script)
        for format in ("qcow2", "vmdk", "raw"):
            host = MemoryHost({"image": MemoryFile("image", plain)}, image="image")
            try:
                host.ask(Inspect(host.facts("image"), format, True, 8 * M), Inspection)
            except DiskError as error:
                raise Fault("the gate failed in place of naming a check") from error
        try:
            _unpack(squeeze(plain), plain)
        except DiskError as error:
            return error.code.value
        return "done"


def _unpack(packed, plain):
    folder = {"image": MemoryFile("image", packed), "plain": MemoryFile("plain", plain)}
    host = MemoryHost(folder, image="image", plain="plain")
    packing, disk, _siblings = host.ask(Locate(host.facts("image"), None, None, 8 * M, ["raw", "stream"]), Located)
    planner = host.device().host
    if not disk:
        require(sum(map(len, unpacked(planner, packing))) <= 25 * M if packing else True, "it unpacked past the limit")
        return
    ours = Stack([open_sequential(planner, disk)])
    if disk.kind == "raw" or packing.member:
        first_difference(ours, NOTHING, max(ours.size - 2 * M, 0), ours.size)
        return
    try:
        usual = Stack([open_image(planner.device(host.facts("plain")), "vmdk")])
        is_same = ours.size == usual.size and first_difference(ours, usual, 0, ours.size) is None
    except DiskError as error:
        if error.msg.startswith("plain "):
            for extent in ours.extents(0, ours.size):
                _ = extent.source and extent.read()
            raise Fault("a stream was read by its markers, and its tables are damaged") from error
        raise
    require(is_same, "a stream reads differently by its markers than by its tables")


def _spoiled(seed, script):
    """In the sectors that are in use. A tar header keeps a valid checksum."""
    data = bytearray(seed)
    used = [at for at in range(0, len(seed), 512) if seed[at : at + 512].strip(b"\0")]
    while script and data:
        sector, how = script.pick(used), script.number()
        at = sector + (script.number() << 1 | how & 1 if how & 2 else script.number() % 80)
        new = (script.take(1), script.pick(_WORDS), (script.edge() % (1 << 64)).to_bytes(8, "little"))[how // 4 % 3]
        data[at : at + len(new)] = new
        if how >= 248:
            del data[at:]
        elif seed.startswith(b"ustar", sector + 257):
            data[sector + 148 : sector + 156] = b" " * 8
            data[sector + 148 : sector + 155] = b"%06o\0" % sum(data[sector : sector + 512])
    return bytes(data)
