"""Compressed files, archives and appliances, made by the usual tools."""

import hashlib
import subprocess
from pathlib import Path

from .qemu import Disk, K, M, pattern

COMPRESSORS = {"xz": ["xz", "-0"], "gzip": ["gzip", "-1"], "zstd": ["zstd", "-q"], "bzip2": ["bzip2", "-1"]}

_OVF = """<?xml version="1.0" encoding="UTF-8"?>
<Envelope xmlns="http://schemas.dmtf.org/ovf/envelope/1" xmlns:ovf="http://schemas.dmtf.org/ovf/envelope/1">
  <References>{files}</References>
  <DiskSection><Info>Disks</Info><Disk ovf:diskId="empty" ovf:capacity="1"/>{disks}</DiskSection>
</Envelope>
"""


def sample(path, seed=1, size=6 * M):
    """A raw disk with data, written zeros and holes."""
    disk = Disk(path, "raw").create(size).poke(0, pattern(seed, 300 * K)).poke(M, bytes(200 * K))
    return disk.poke(2 * M - 512, pattern(seed + 1, 70 * K)).poke(size - 9 * K, pattern(seed + 2, 9 * K))


def converted(source, path, format, *options):
    source.img(
        "convert", "-f", source.format, "-O", format, *(["-o", ",".join(options)] if options else []), source, path
    )
    return Disk(path, format)


def stream(source, path):
    return converted(source, path, "vmdk", "subformat=streamOptimized")


def squeezed(data, how):
    return subprocess.run(COMPRESSORS[how], input=data, capture_output=True, check=True).stdout


def compressed(source, how, path):
    path.write_bytes(squeezed(Path(source).read_bytes(), how))
    return path


def tarred(path, folder, *names, options=()):
    subprocess.run(["tar", "-cf", path, "-C", folder, *options, *names], check=True, capture_output=True)
    return path


def ovf(*names, more=""):
    files = "".join(f'<File ovf:id="f{n}" ovf:href="{name}" {more}/>' for n, name in enumerate(names))
    disks = "".join(f'<Disk ovf:diskId="d{n}" ovf:fileRef="f{n}"/>' for n in range(len(names)))
    return _OVF.format(files=files, disks=disks)


def appliance(folder, *disks, algorithm="sha256"):
    """Writes a descriptor and a manifest beside the disks. Returns the names in the order of an OVA."""
    (folder / "vm.ovf").write_text(ovf(*disks))
    digests = {name: hashlib.new(algorithm, (folder / name).read_bytes()).hexdigest() for name in ("vm.ovf", *disks)}
    (folder / "vm.mf").write_text("".join(f"{algorithm.upper()}({name})= {each}\n" for name, each in digests.items()))
    return ["vm.ovf", "vm.mf", *disks]
