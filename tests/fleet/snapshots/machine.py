"""A real domain beside a model of what each of its disks and snapshots must read. qemu-img is the judge."""

import contextlib
import hashlib
import itertools
import json
import multiprocessing
import os
import signal
from pathlib import Path
from unittest import mock
from xml.etree import ElementTree

from ansible_collections.hermetic.disk.plugins.module_utils._fleet import programs
from ansible_collections.hermetic.disk.plugins.module_utils._host.publish.draft import Draft
from ansible_collections.hermetic.disk.plugins.module_utils._host.session.plan import Plan
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.files import File
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.journal import MergeJournal
from fleet import guests, writer
from fleet.hypervisor import disk_xml, wait_for
from fleet.test_interruptions import CHANGES
from support.qemu import K, M, assert_same, qemu_img

LONG = bool(os.environ.get("LONG"))
BLOCK = 64 * K
_BLOCKS = 24
_CHANGES = {
    *CHANGES,
    "destroy",
    "restore",
    "managedsave-remove",
    "blockcommit",
    "blockpull",
    "--pivot",
    "lvcreate",
    "lvremove",
}
_VARYING = ("created", "paused_seconds", "bytes_freed", "bytes_committed", "estimated", "required_size")


class Machine:
    """With a `guest`, the writer runs on vda, and the model's blocks lie past its records."""

    def __init__(self, libvirt, pool, engine, *, disks=1, state="off", guest=False, bases=None, devices=(), more=""):
        self.libvirt, self.pool, self.engine, self.has_guest = libvirt, pool, engine, guest
        self.start_of_model, size = (writer.FREE, writer.SIZE) if guest else (0, 4 * M)
        self.targets = ["vda", "vdb"][: len(bases) if bases else disks]
        self.bases = bases or [pool.create(f"{target}.base", size) for target in self.targets]
        for base in self.bases:
            base.path.chmod(0o600 if base.path.is_file() else 0o666)
        hardware = [*map(disk_xml, self.bases, self.targets), *devices]
        kernel = writer.kernel(libvirt.home) if guest else None
        self.domain = libvirt.define("web", pool.folder, *hardware, kernel=kernel, more=more)
        self.virsh = self.domain.virsh
        self.present = {target: {} for target in self.targets}
        self.states, self.strangers = {}, set()
        self._digests, self._records, self._bytes = {}, {}, itertools.cycle(range(1, 256))
        if state != "off":
            self.start(paused=state == "paused")
        self.write()

    # What the guest and the administrator do

    def start(self, *, paused=False):
        self.domain.console.unlink(missing_ok=True)
        self.virsh("start", *(["--paused"] if paused else []))
        if not paused:
            self.wait_for_more()

    def stop(self):
        self.virsh("destroy", "--graceful")

    def write(self):
        """Two blocks of each disk, of which the next write hides one."""
        is_off = self.domain.state == "shut off"
        for number, target in enumerate(self.targets):
            byte = next(self._bytes)
            first = (byte - 1) // len(self.targets) % _BLOCKS
            offsets = [self.start_of_model + block * BLOCK for block in (first, first + 1)]
            if is_off:
                self.top(target).write(offsets[0], 2 * BLOCK, byte)
            else:
                device = f"/machine/peripheral/virtio-disk{number}/virtio-backend"
                for command in (f"write -q -P {byte} {offsets[0]} {2 * BLOCK}", "flush"):
                    assert not self.virsh("qemu-monitor-command", "--hmp", f'qemu-io -d {device} "{command}"').strip()
            self.present[target].update(dict.fromkeys(offsets, byte))

    def take_with_virsh(self, name, *options):
        records = self.acknowledged
        self.virsh("snapshot-create-as", name, *(options or ["--disk-only"]))
        self.note_taken(name, records=records)
        self.write()

    def clone(self, name, target="vda"):
        """Another domain, on the state of a snapshot."""
        disk = self.layer_of(name, target).overlay(f"clone-of-{name}", absolute=True)
        self.libvirt.define(f"clone-of-{name}", self.pool.folder, disk_xml(disk))
        self.strangers.add(disk.path)
        return disk

    # The module

    def task(self, **options):
        return self.engine("domain_snapshot", domain="web", **{"max_pause": 60, **options})

    def refused(self, code, **options):
        """It must also have changed nothing."""
        before = self.facts()
        result = self.engine.refused(code, "domain_snapshot", domain="web", **options)
        assert (self.facts(), result.changed) == (before, False)
        return result

    def settled(self, **options):
        """As a forecast, for real, and then again."""
        before = self.facts()
        forecast = self.task(check_mode=True, **options)
        assert self.facts() == before
        result = self.task(**options)
        assert (result.changed, _fixed(forecast)) == (True, _fixed(result))
        before = self.facts()
        assert not self.task(check_mode=True, **options).changed
        assert (self.task(**options).changed, self.facts()) == (False, before)
        return result

    def take(self, *names, **options):
        """With a write after each."""
        for name in names:
            records = self.acknowledged
            result = self.task(name=name, **options)
            self.note_taken(name, options.get("targets"), records)
            self.write()
        return result

    def delete(self, name, **options):
        return self.note_removed(self.task(name=name, state="absent", **options))

    def revert(self, name, **options):
        result = self.task(name=name, state="reverted", **{"discard_data": "save_as" not in options, **options})
        self.note_reverted(name, options.get("save_as"))
        return self.note_removed(result)

    # The model

    def note_taken(self, name, targets=None, records=()):
        self.states[name] = {target: dict(self.present[target]) for target in targets or self.targets}
        self._records[name] = records
        self._digests = {key: digest for key, digest in self._digests.items() if key[0] != name}

    def note_removed(self, result):
        for name in result.snapshots_removed:
            self.states.pop(name, None)
        return result

    def note_reverted(self, name, save_as=None):
        if save_as:
            self.note_taken(save_as, list(self.states[name]))
        self.present.update({target: dict(blocks) for target, blocks in self.states[name].items()})
        if self.domain.state != "running":
            self.domain.console.unlink(missing_ok=True)

    # Looking

    @property
    def acknowledged(self):
        exists = self.has_guest and self.domain.console.exists()
        return writer.acknowledged(self.domain.console) if exists else []

    def wait_for_more(self):
        count = len(self.acknowledged)
        wait_for(lambda: not self.has_guest or len(self.acknowledged) > count + 1, "the guest to write", 60)

    def top(self, target="vda"):
        return self.domain.layers_in_xml(target)[0]

    def layer_of(self, name, target="vda"):
        return self.domain.layers_in_xml(target, self.virsh("snapshot-dumpxml", f"--snapshotname={name}"))[0]

    def chain(self, target="vda"):
        return _chain_of(self.top(target))

    def facts(self):
        """What a task that changes nothing must leave as it is."""
        is_idle = self.domain.state != "running"
        files = {path: is_idle and path.lstat().st_mtime_ns for path in self.pool.folder.iterdir()}
        return (
            self.domain.state,
            self.domain.xml.replace("  <metadata/>\n", ""),
            self.virsh("snapshot-list", "--parent"),
            files,
        )

    def assert_true(self):
        """The disks and every snapshot that libvirt lists read as they should."""
        records = self.acknowledged
        for target in self.targets:
            self._assert_reads(self.domain.content(target), self.present[target], records, target, f"{target} now")
        for name in self.domain.snapshots:
            for target, blocks in self.states[name].items():
                content = guests.state_of(self.domain, name, target)
                self._assert_reads(content, blocks, self._records[name], target, f"{target} in {name}")
                digest = hashlib.sha1(content).digest()
                assert self._digests.setdefault((name, target), digest) == digest, f"{target} in {name} has changed"

    def assert_sound(self):
        """Also: no snapshot is missing, no file is left that nothing needs, and no task is unfinished."""
        assert self.domain.snapshots == sorted(self.states)
        self.assert_true()
        states = (self.layer_of(name, target) for name, disks in self.states.items() for target in disks)
        frozen = set()
        for state in states:
            frozen.update(() if state.path in frozen else _chain_of(state))
        needed = frozen.union(*map(self.chain, self.targets))
        assert (
            set(self.pool.folder.iterdir())
            == {path for path in needed if path.parent == self.pool.folder} | self.strangers
        )
        record = ElementTree.fromstring(self.domain.xml).find("metadata/{urn:hermetic.disk:snapshots}snapshots")
        pending = {} if record is None else json.loads(record.text)
        assert [pending.get(kind) for kind in ("take", "revert", "deletion")] == [None] * 3
        self._assert_safe_for_virsh(frozen)

    def _assert_safe_for_virsh(self, frozen):
        """A revert by virsh deletes what the current snapshot names as its overlays."""
        for name in self.states:
            text = self.virsh("snapshot-dumpxml", f"--snapshotname={name}")
            assert '"overlays"' not in text  # A revert by virsh would bring that record back.
            if "yes" in self.virsh("snapshot-info", f"--snapshotname={name}").split("Current:")[1].split("\n")[0]:
                xml = ElementTree.fromstring(text)
                sources = xml.findall("revertDisks/disk/source") or xml.findall("disks/disk/source")
                assert not {Path(each.get("file") or each.get("dev")) for each in sources} & (frozen | self.strangers)

    def _assert_reads(self, content, blocks, records, target, what):
        end = self.start_of_model + (_BLOCKS + 1) * BLOCK
        model = b"".join(bytes([blocks.get(at, 0)]) * BLOCK for at in range(self.start_of_model, end, BLOCK))
        assert_same(content[self.start_of_model : end], model, what)
        if records and target == "vda":
            assert writer.missing_records(content, records) == [], what


def _chain_of(top):
    layers = json.loads(qemu_img("info", "-U", "--backing-chain", "--output=json", "-f", top.format, top))
    return [Path(layer["filename"]) for layer in layers]


def _fixed(value):
    """Without what a forecast cannot know."""
    if isinstance(value, dict):
        return {key: _fixed(item) for key, item in value.items() if key not in _VARYING}
    return [_fixed(item) for item in value] if isinstance(value, list) else value


@contextlib.contextmanager
def at_each_step(callback):
    """Before each change to libvirt, LVM, a journal or a file, with its name."""
    own = os.getpid()

    def spy(owner, name, label):
        original = getattr(owner, name)

        def call(*arguments, **options):
            if os.getpid() == own and (found := label(arguments)):
                callback(found)
            return original(*arguments, **options)

        return mock.patch.object(owner, name, call)

    with (
        spy(programs, "output", lambda arguments: next(iter(_CHANGES.intersection(arguments)), None)),
        spy(MergeJournal, "save", lambda _: "save journal"),
        spy(MergeJournal, "remove", lambda _: "remove journal"),
        spy(File, "delete", lambda _: "delete"),
        spy(Draft, "publish", lambda _: "publish"),
        spy(Plan, "perform", lambda _: "write"),
    ):
        yield


def killed(machine, when, **options):
    """Whether the task has reached a step for which `when(number, name)` holds. Otherwise it has ended.

    It runs in a process of its own and gets a real SIGKILL, so that it cleans nothing up. A guest that it is holding
    then stays paused for the rest of `max_pause`.
    """
    numbers, shell = itertools.count(), machine.libvirt.shell

    def stop(name):
        if when(next(numbers), name):
            os.kill(os.getpid(), signal.SIGKILL)

    def work():
        shell._owner = os.getpid()  # The test only waits meanwhile.
        with at_each_step(stop):
            print(machine.task(**{"max_pause": 4, **options}).warnings)

    task = multiprocessing.get_context("fork").Process(target=work)
    task.start()
    task.join()
    assert task.exitcode in (0, -signal.SIGKILL), "The task has failed. Its traceback is in the captured stderr."
    return task.exitcode != 0


def before(step, occurrence=1):
    seen = itertools.count(1)
    return lambda _number, name: name == step and next(seen) == occurrence
