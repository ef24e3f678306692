"""Random folders of images that rest on each other, in every way that qemu can follow. No code of the product's.

qemu makes one sample of each kind of image. A forest's images are copies of those with other data and another parent,
so that growing one takes no process.
"""

import functools
import json
import os
import re
import struct
import subprocess
import tempfile
from pathlib import Path

from .qemu import Disk, K

SLOT, SLOTS = 64 * K, 4
SIZE = SLOT * SLOTS
FOLDERS = ("vm", "vm", "vm", "vm/sub", "vm/sub/deep", "vm/other", "pool")
ROOTS = ("qcow2", "qcow2", "qcow2", "raw", "raw", "vmdk", "flat", "vpc", "data_file")
OVERLAYS = ("qcow2",) * 8 + ("qed", "qcow")
PLAIN = ("relative",) * 5 + ("dot", "absolute", "absolute", "detour", "linked folder", "link")
PROTOCOLS = ("file", "relative file", "json", "dotted json")
_MARK = 0xA7


@functools.cache
def _sample(kind, slot):
    """The bytes of each of its files. It has data in that one slot."""
    format, options = {
        "flat": ("vmdk", {"subformat": "monolithicFlat"}),
        "qcow2": ("qcow2", {"cluster_size": 4 * K}),
        "data_file": ("qcow2", {"cluster_size": 4 * K, "data_file": "NAME-flat.vmdk"}),
        "qed": ("qed", {"cluster_size": 4 * K}),
        "vpc": ("vpc", {"force_size": True}),
    }.get(kind, (kind, {}))
    with tempfile.TemporaryDirectory() as folder:
        disk = Disk(Path(folder, "NAME.vmdk"), format).create(SIZE, **options).write(slot * SLOT, SLOT, _MARK)
        part = Path(folder, "NAME-flat.vmdk")
        return disk.path.read_bytes(), part.read_bytes() if part.exists() else None


def _with_extensions(image, parent, parent_format, data_file):
    """A qcow2 header with these, and no other extensions."""
    area = b""
    for kind, text in ((0xE2792ACA, parent_format), (0x44415441, data_file), (0, "")):
        if text is not None:
            area += struct.pack(">II", kind, len(text)) + text.encode().ljust(-(-len(text) // 8) * 8, b"\0")
    (start,) = struct.unpack_from(">I", image, 100)
    image[start : 4 * K] = (area + parent).ljust(4 * K - start, b"\0")
    struct.pack_into(">QI", image, 8, start + len(area) if parent else 0, len(parent))


class Forest:
    def __init__(self, root, random):
        self.root, self._random, self._count = Path(root).resolve(), random, 0
        self.formats = {}
        self._parts = {}
        """Both by inode."""
        for folder in FOLDERS:
            (self.root / folder).mkdir(parents=True, exist_ok=True)
        (self.root / "vm/sub/here").symlink_to(".")
        (self.root / "vm/here").symlink_to(".")
        for _image in range(random.randint(4, 10)):
            self._grow()
        for _extra in range(random.choice((0, 0, 1, 1, 2, 3))):
            random.choice((self._hard_link, self._symlink, self._symlink, self._protect, self._junk, self._farm))()

    def names(self):
        """Every name of every image, with links."""
        paths = (path for folder in set(FOLDERS) for path in (self.root / folder).iterdir())
        return sorted(path for path in paths if path.is_file() and self.format_of(path))

    def format_of(self, path):
        return self.formats.get(path.stat().st_ino)

    def chain(self, path):
        """The names by which qemu opens the layers, newest first. None if one is missing."""
        layers = []
        while path and len(layers) < 30:
            if not path.is_file():
                return None
            layers.append(path)
            path = self._parent_of(path)
        return None if path else layers

    def is_plain(self, path):
        """Whether it is of the kind that a task can work on."""
        return self.format_of(path) not in ("qed", "qcow") and ":" not in self._reference(path)

    def files(self, layers):
        """With their data files."""
        files = list(layers)
        for layer in layers:
            if part := self._parts.get(layer.stat().st_ino):
                beside = layer.resolve().with_name(part.name)  # Both may be hard links from another folder.
                files.append(beside if beside.exists() and part.exists() and beside.samefile(part) else part)
        return files

    def replaced(self, path, format):
        self.formats[path.stat().st_ino] = format
        self._parts.pop(path.stat().st_ino, None)

    def read(self, paths):
        """What qemu shows through all of them, end to end. None if it cannot open one."""
        if not paths:
            return b""
        command = ["qemu-img", "convert", "-O", "raw", *paths, self.root / "read"]
        if subprocess.run(command, cwd=self.root, capture_output=True, check=False).returncode:
            return None
        return (self.root / "read").read_bytes()

    def describe(self):
        lines = []
        for path in self.names():
            what = (
                f"-> {os.readlink(path)}" if path.is_symlink() else f"{self.format_of(path)} > {self._reference(path)}"
            )
            status = path.stat()
            lines.append(f"{path.relative_to(self.root)} {what} (inode {status.st_ino}, mode {status.st_mode:o})")
        return "\n".join(lines)

    def _reference(self, path):
        format = self.format_of(path)
        with path.open("rb") as file:
            head = file.read(64 * K)
        if format == "vmdk":
            hint = re.search(rb'parentFileNameHint="([^"]*)"', head)
            return hint[1].decode() if hint else ""
        if format in ("qcow2", "qcow", "qed"):
            offset, length = struct.unpack_from(*(("<II", head, 56) if format == "qed" else (">QI", head, 8)))
            return head[offset : offset + length].decode()
        return ""

    def _parent_of(self, path):
        name = self._reference(path)
        if name.startswith("json:"):
            return Path(re.search(r'filename": "([^"]*)"', name)[1])
        if name.startswith("file:"):
            return self.root / name.removeprefix("file:")
        return path.parent / name if name else None

    def _new_name(self, folder=None, ending=""):
        """Some come again in other folders."""
        folder = self.root / (folder or self._random.choice(FOLDERS))
        self._count += 1
        path = folder / f"i{self._random.choice((self._count, self._count, self._random.randint(1, 3)))}{ending}"
        return folder / f"n{self._count}{ending}" if os.path.lexists(path) else path

    def _grow(self):
        random, images = self._random, [path for path in self.names() if not path.is_symlink()]
        parent = None
        if images and random.random() < 0.8:
            parent = self._newest if random.random() < 0.8 else random.choice(images)
        kind = random.choice(OVERLAYS if parent else ROOTS)
        if parent and self.format_of(parent) == "vmdk" and random.random() < 0.7:
            kind = "vmdk"
        folder = parent.parent if parent and random.random() < 0.75 else None
        path = self._new_name(folder, ".vmdk" if kind in ("flat", "vmdk") else "")
        image, part = (
            data and bytearray(data.replace(bytes([_MARK]) * 512, bytes([self._count]) * 512))
            for data in _sample(kind, random.randrange(SLOTS))
        )
        part_path = path.with_name(f"{path.stem}-flat.vmdk" if kind == "flat" else f"{path.name}.data")
        name = self._spell(parent, path, PLAIN if kind == "vmdk" else PLAIN * 3 + PROTOCOLS).encode() if parent else b""
        if kind in ("qcow2", "data_file"):
            declared = self.format_of(parent) if parent and random.random() < 0.9 else None
            _with_extensions(image, name, declared, str(part_path) if part else None)
        elif kind == "qed":
            image[16] |= 1
            struct.pack_into(f"<II{len(name)}s", image, 56, 64, len(name), name)
        elif kind == "qcow":  # There is room between its short L1 table and its first cluster.
            struct.pack_into(">QI", image, 8, 1024, len(name))
            image[1024 : 1024 + len(name)] = name
        elif kind == "vmdk" and parent:
            parent_id = re.search(rb"\nCID=(\w+)", parent.read_bytes())[1]
            link = b'parentCID=%s\nparentFileNameHint="%s"' % (parent_id, name)
            image[512:10752] = image[512:10752].replace(b"parentCID=ffffffff", link)[:10240]
        elif kind == "flat":
            image = image.replace(b"NAME", path.stem.encode())
        path.write_bytes(image)
        self.formats[path.stat().st_ino] = {"flat": "vmdk", "data_file": "qcow2"}.get(kind, kind)
        if self.is_plain(path) or random.random() < 0.3:
            self._newest = path
        if part:
            part_path.write_bytes(part)
            self.formats[part_path.stat().st_ino] = "raw"
            self._parts[path.stat().st_ino] = part_path

    def _spell(self, parent, child, spellings):
        spelling, relative = self._random.choice(spellings), os.path.relpath(parent, child.parent)
        if spelling == "link":
            link = self._new_name(child.parent if self._random.random() < 0.3 else parent.parent)
            link = link.with_name(f"link{self._count}")
            link.symlink_to(os.path.relpath(parent, link.parent))
            return os.path.relpath(link, child.parent) if self.chain(link) else relative
        if spelling == "linked folder" and (child.parent / "here").exists():
            return f"here/{relative}"
        options = {"driver": self.format_of(parent), "file": {"driver": "file", "filename": str(parent)}}
        return {
            "dot": f"./{relative}",
            "absolute": str(parent),
            "detour": f"../{child.parent.name}/{relative}",
            "file": f"file:{parent}",
            "relative file": f"file:{parent.relative_to(self.root)}",
            "json": f"json:{json.dumps(options)}",
            "dotted json": f"json:{json.dumps({'driver': options['driver'], 'file.filename': str(parent)})}",
        }.get(spelling, relative)

    def _hard_link(self):
        os.link(self._random.choice(self.names()).resolve(), self._new_name())

    def _symlink(self):
        target, link = self._random.choice(self.names()), self._new_name()
        link.symlink_to(self._random.choice((target, os.path.relpath(target, link.parent))))

    def _farm(self):
        """Each file of one folder under the same name in another, as hard links or as symbolic ones."""
        source, folder = self._random.choice(self.names()).parent, self.root / self._random.choice(FOLDERS)
        link = self._random.choice((os.link, os.symlink))
        for path in self.names():
            if path.parent == source and not os.path.lexists(folder / path.name) and self._random.random() < 0.9:
                link(path.resolve(), folder / path.name)

    def _protect(self):
        self._random.choice(self.names()).chmod(0o444)

    def _junk(self):
        content = self._random.choice((b"", b"notes\n", b"QFI\xfb\0\0\0\3" + bytes(200), b"KDMV" + b"\xff" * 600))
        self._new_name(ending=".junk").write_bytes(content)
