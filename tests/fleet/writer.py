"""A running domain whose guest writes numbered records and reports each, so that a lost write can be counted."""

import functools
import os
import re
import signal
import subprocess
import threading
import time
from pathlib import Path
from xml.etree import ElementTree

from fleet.guests import snapshot
from fleet.hypervisor import disk_xml, wait_for
from support.qemu import K, M, assert_same

SIZE = 64 * M
FREE = 40 * M
"""The guest's records lie below this."""
_DEVICE = "/machine/peripheral/virtio-disk{}/virtio-backend"


@functools.cache
def kernel(folder):
    source, code = Path(__file__).with_suffix(".s"), folder / "writer"
    subprocess.run(["x86_64-linux-gnu-as", "-o", f"{code}.o", source], check=True)
    subprocess.run(["x86_64-linux-gnu-ld", "-Ttext=0", "-e0", "--oformat=binary", "-o", code, f"{code}.o"], check=True)
    return code


class Writer:
    """`layers` are those of vda, oldest first. `expected` has what each disk holds past `FREE`, by 64 KiB blocks."""

    def __init__(self, libvirt, pool, snapshots=2, *, format="qcow2", name="web", bases=None, devices=None):
        pool.folder.mkdir(exist_ok=True)
        bases = bases or [pool.create(f"{name}.base", SIZE, format)]
        self.targets = ["vda", "vdb"][: len(bases)]
        for base in bases:
            base.path.chmod(0o600 if base.path.is_file() else 0o666)
        devices = devices or list(map(disk_xml, bases, self.targets))
        self.domain = libvirt.define(name, pool.folder, *devices, kernel=kernel(libvirt.home))
        self.libvirt, self.pool, self.layers = libvirt, pool, bases[:1]
        self.expected = [{} for _ in bases]
        self.virsh("start")
        self.wait_for_more()
        for number in range(snapshots):
            self.work(number + 1)
            self.layers.append(snapshot(self.domain, f"s{number + 1}"))
        self.work(snapshots + 1)

    def virsh(self, *arguments):
        return self.domain.virsh(*arguments)

    def work(self, byte):
        """Each round overwrites a part of the one before."""
        for number in range(len(self.targets)):
            self.write(FREE + byte * 64 * K, 256 * K, byte + 16 * number, number)

    def write(self, offset, length, byte, number=0):
        command = f'qemu-io -d {_DEVICE.format(number)} "write -q -P {byte} {offset} {length}"'
        assert not self.virsh("qemu-monitor-command", "--hmp", command).strip()
        if number:
            self.virsh("qemu-monitor-command", "--hmp", f'qemu-io -d {_DEVICE.format(number)} "flush"')
        self.expected[number].update(dict.fromkeys(range(offset, offset + length, 64 * K), byte))

    @property
    def acknowledged(self):
        return acknowledged(self.domain.console)

    def wait_for_more(self):
        count = len(self.acknowledged)
        wait_for(lambda: len(self.acknowledged) > count + 1, "the guest to write", 60)

    @property
    def running_chain(self):
        return [layer.path for layer in self.domain.layers_in_xml(xml=self.virsh("dumpxml"))]

    @property
    def job(self):
        return self.virsh("blockjob", "vda", "--raw").strip()

    @property
    def is_ready(self):
        return ElementTree.fromstring(self.virsh("dumpxml")).find(".//mirror[@ready='yes']") is not None

    @property
    def qemu_pid(self):
        return int((self.libvirt.home / f"run/libvirt/qemu/run/{self.domain.name}.pid").read_text())

    def kill_qemu(self):
        os.kill(self.qemu_pid, signal.SIGKILL)
        wait_for(lambda: self.domain.state == "shut off", "libvirt to miss its qemu")

    def assert_nothing_lost(self):
        """It powers the domain off, and reads what its next boot would."""
        if self.domain.state == "running":
            self.wait_for_more()
        if self.domain.state != "shut off":
            self.virsh("destroy")
        for target, expected in zip(self.targets, self.expected):
            content = self.domain.content(target)
            model = b"".join(bytes([expected.get(at, 0)]) * 64 * K for at in range(FREE, SIZE, 64 * K))
            assert_same(content[FREE:SIZE], model, target)
            if target == "vda":
                assert missing_records(content, self.acknowledged) == []

    def assert_merged(self, *left):
        """Only these layers remain, newest first, and nothing else: no journal, no job and no mark."""
        assert set(self.pool.folder.iterdir()) == {layer.path for layer in left if layer.path.is_file()}
        if self.domain.state != "shut off":
            assert (self.running_chain, self.job) == ([layer.path for layer in left], "")
            assert "hermetic" not in self.virsh("dumpxml")
        self.assert_nothing_lost()
        assert self.domain.named_files() <= {layer.path for layer in left}
        for layer in left:
            assert layer.format == "raw" or not layer.check().corruptions


def acknowledged(console):
    text = console.read_text(errors="replace")
    assert "IOERR" not in text
    return [int(number) for number in re.findall(r"W (\d+) 0\n", text)]


def missing_records(content, numbers):
    assert numbers
    places = {number: (number % 512 * 128 + number // 512) * 512 for number in numbers}
    return [number for number, at in places.items() if not content.startswith(b"seq %d\n" % number, at)]


class Gaps(threading.Thread):
    """As a context: `longest` is the most seconds for which the guest has reported no record."""

    def __init__(self, console):
        super().__init__()
        self._console, self._stop_now, self.longest = console, threading.Event(), 0.0

    def run(self):
        length, last = 0, time.monotonic()
        while not self._stop_now.wait(0.005):
            self.longest = max(self.longest, time.monotonic() - last)
            if length != (length := self._console.stat().st_size):
                last = time.monotonic()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._stop_now.set()
        self.join()
