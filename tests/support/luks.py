"""qcow2 images with LUKS, which qemu reads and writes with the key. Nothing here uses the product's code."""

import functools
import json
import struct
import subprocess
import tempfile
from pathlib import Path

from support.qemu import Disk, M, Verdict, qemu_img

PASSPHRASE = "correct horse"
SECRET = ("--object", f"secret,id=key,data={PASSPHRASE}")
EXTENSION = 0x0537BE77


@functools.cache
def luks_header():
    """qemu takes seconds to make one, so all images share it."""
    with tempfile.NamedTemporaryFile() as file:
        options = "encrypt.format=luks,encrypt.key-secret=key,encrypt.iter-time=10"
        qemu_img("create", *SECRET, "-f", "qcow2", "-o", options, file.name, M)
        offset, length = Encrypted(file.name).region
        return Path(file.name).read_bytes()[offset : offset + length].ljust(length, b"\0")


def encrypt(disk):
    """An image that has no data yet. It gets the LUKS header at its end, and qemu sets the refcounts for that."""
    cluster, head = 1 << disk.peek(20, 4), bytearray(disk.path.read_bytes()[:2048])
    offset, at = -(-disk.length // cluster) * cluster, _first_extension(disk)
    head[at:at] = struct.pack(">IIQQ", EXTENSION, 16, offset, len(luks_header()))
    head[8:16] = (disk.peek(8) and disk.peek(8) + 24).to_bytes(8, "big")
    head[32:36] = (2).to_bytes(4, "big")
    disk.poke(0, head[:cluster]).poke(offset, luks_header() + bytes(-len(luks_header()) % cluster))
    encrypted = Encrypted(disk.path)
    encrypted.keyed("check", "-r", "all")
    return encrypted


def node(path, format="qcow2", *, has_key, backing=None):
    key = {"encrypt": {"format": "luks", "key-secret": "key"}} if has_key else {}
    file = {"driver": "host_device" if Path(path).is_block_device() else "file", "filename": str(path)}
    return {"driver": format, "file": file, **key, **({"backing": backing} if backing else {})}


def content_of(top):
    with tempfile.NamedTemporaryFile() as flat:
        qemu_img("convert", *SECRET, "-U", "-O", "raw", "json:" + json.dumps(top), flat.name)
        return Path(flat.name).read_bytes()


def overlay(parent, name, size=None, **options):
    """A plain one, made without opening its parent."""
    child = Disk(parent.path.parent / name)
    chosen = ",".join(f"{key}={value}" for key, value in {"size": size or parent.size, **options}.items())
    qemu_img("create", "-f", "qcow2", "-u", "-b", parent, "-F", parent.format, "-o", chosen, child)
    return child


def _first_extension(disk):
    return 72 if disk.peek(4, 4) == 2 else disk.peek(100, 4)


class Encrypted(Disk):
    """The newest layer of a chain in which qemu is given the key for every layer that needs it."""

    @property
    def node(self):
        name = self.info().get("full-backing-filename")
        is_qcow2 = name and Disk(name).peek(0, 4) == 0x514649FB
        return node(self.path, has_key=self.peek(32, 4), backing=Encrypted(name).node if is_qcow2 else None)

    @property
    def region(self):
        """The offset and length of the LUKS header."""
        at = _first_extension(self)
        while self.peek(at, 4) != EXTENSION:
            at += 8 + -(-self.peek(at + 4, 4) // 8) * 8
        return self.peek(at + 8), self.peek(at + 16)

    def keyed(self, command, *options, after=(), ok=(0,)):
        return self.img(command, *SECRET, *options, "json:" + json.dumps(self.node), *after, ok=ok)

    def io(self, *commands):
        arguments = [word for command in commands for word in ("-c", command)]
        name = "json:" + json.dumps(self.node)
        subprocess.run(["qemu-io", *SECRET, *arguments, name], check=True, capture_output=True)
        return self

    def content(self):
        return content_of(self.node)

    def check(self):
        found = json.loads(self.keyed("check", "--output=json", ok=(0, 2, 3)))
        return Verdict(found.get("corruptions", 0), found.get("leaks", 0), found.get("image-end-offset", 0))

    def measure(self, target="qcow2"):
        found = json.loads(self.keyed("measure", "--output=json", "-O", target))
        return found["required"], found["fully-allocated"], found.get("bitmaps", 0)
