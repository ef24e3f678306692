"""The record of an unfinished merge. docs/recovery.md describes the stored format.

It says which files a merge is about, never how far the copying got: a second run finds that out from the images.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from ..._protocol.errors import Code, DiskError
from ..._protocol.units import MIB
from ..._protocol.values import as_json, validate
from ..._protocol.wire import Format
from .. import log
from . import atomic, paths
from .files import File, identity_of, os_errors_as, sync_folder

VERSION = 2
SUFFIX = ".merge-journal"
DEVICE_STATE_DIR = "/var/lib/hermetic.disk"
"""A device has no folder to keep a journal in."""

LivePhase = Literal["retire", "copy", "switch", "switched"]
"""The furthest step that may have begun. Only `switched` is written afterwards."""

_LONGEST_STEM = 200
_SECTORS_WRITTEN = 6
_LONGEST_XML = 10 * MIB


class Retired(NamedTuple):
    """libvirt's XML from before the merge. It can be put back while the base is still in `base_state`."""

    snapshots: list[str]
    current_snapshot: str | None
    checkpoints: list[str]
    base_state: str


class LiveRecord(NamedTuple):
    """Of a merge that qemu copies. `domain` is a UUID, and `lost_bitmaps` are those that qemu does not carry."""

    domain: str
    target: str
    phase: LivePhase
    lost_bitmaps: list[str]
    retired: Retired | None


class _Version(NamedTuple):
    version: int


class _StoredFile(NamedTuple):
    name: str
    proof: str | None
    """The stored name of the fingerprint."""


class _Stored(NamedTuple):
    version: int
    path: str
    base: str
    base_format: Format
    child: str | None
    new_bitmaps: list[str]
    layers: list[list[_StoredFile]]
    engine: Literal["offline", "live"] | None
    """Version 1 has neither this nor `live`."""
    live: LiveRecord | None


class JournalFile(NamedTuple):
    """A file of a merged layer. It has a `fingerprint` once the base durably holds all that the file does."""

    name: str
    fingerprint: str | None = None


def fingerprint_of(file: File) -> str:
    """The same from any host that sees the storage, and different once the file is written or replaced."""
    written = 0 if file.is_block else os.fstat(file.fd).st_mtime_ns  # A device's node does not know.
    return f"{file.length}:{written}:{hashlib.sha256(file.read(0, min(file.length, MIB))).hexdigest()}"


def write_state_of(base: File) -> str:
    """It differs once the base has been written. Unlike a fingerprint, it tells that of a device too."""
    status = os.fstat(base.fd)
    if not base.is_block:
        return f"{status.st_size} {status.st_mtime_ns}"
    base.sync()
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        counters = Path(f"/sys/dev/block/{os.major(status.st_rdev)}:{os.minor(status.st_rdev)}/stat").read_text()
    except OSError:
        return os.urandom(8).hex()  # It cannot be told.
    return f"{boot} {counters.split()[_SECTORS_WRITTEN]}"


class MergeJournal(NamedTuple):
    """
    location     where it is stored
    path         the layer that the VM used
    child        the layer that is to rest on the base, or None if the VM is to use the base itself
    new_bitmaps  those that this merge gives the base
    layers       the files of each merged layer, newest layer first, each image before its parts
    """

    location: str
    path: str
    base: str
    base_format: Format
    child: str | None
    new_bitmaps: list[str]
    layers: list[list[JournalFile]]
    live: LiveRecord | None = None

    def in_phase(self, phase: LivePhase) -> MergeJournal:
        return self._replace(live=self.live._replace(phase=phase)) if self.live else self

    @property
    def has_pivoted(self) -> bool:
        """Whether the VM is known to have left `path` while it ran. That layer has been stale since."""
        return bool(self.live and self.live.phase == "switched" and not self.child)

    @property
    def is_copied(self) -> bool:
        """Whether the base has taken in all the layers, so that it is a whole disk again."""
        return bool(self.layers and self.layers[0][0].fingerprint)

    @property
    def is_orphaned(self) -> bool:
        """Whether the layer that alone could finish the merge has gone."""
        if self.child:
            return not os.path.exists(self.child)
        return not self.is_copied and not os.path.exists(self.path)

    @property
    def merged_layers(self) -> list[str]:
        """Newest first."""
        return [layer[0].name for layer in self.layers]

    def require_writable(self) -> None:
        folder = os.path.dirname(self.location)
        while not os.path.exists(folder):
            folder = os.path.dirname(folder)
        if not os.path.isdir(folder) or not os.access(folder, os.W_OK | os.X_OK, effective_ids=True):
            raise DiskError(
                Code.NOT_ALLOWED, f"The journal {self.location} cannot be written. Set state_dir to a writable folder."
            )

    def save(self) -> None:
        """Beside the base, names are relative, so that another host may have the storage mounted elsewhere."""
        folder = os.path.dirname(self.location)
        is_beside = folder == os.path.dirname(os.path.realpath(self.base))

        def stored(name: str) -> str:
            return paths.reference_to(name, self.location, relative=is_beside)

        content = _Stored(
            version=VERSION,
            path=stored(self.path),
            base=stored(self.base),
            base_format=self.base_format,
            child=stored(self.child) if self.child else None,
            new_bitmaps=self.new_bitmaps,
            layers=[[_StoredFile(stored(file.name), file.fingerprint) for file in layer] for layer in self.layers],
            engine="live" if self.live else "offline",
            live=self.live,
        )
        mode = 0o600 if self.live and self.live.retired else 0o666  # A domain's XML may hold passwords.
        with os_errors_as(f"The journal {self.location} cannot be written"):
            atomic.make_folder(folder)
            atomic.write_json(self.location, as_json(content), durable=True, mode=mode)

    def remove(self) -> None:
        log.line(f"deleting the journal {self.location}")
        with os_errors_as(f"The journal {self.location} cannot be removed"):
            atomic.remove(atomic.scratch_for(self.location))
            atomic.remove(self.location)
            sync_folder(os.path.dirname(self.location))

    def refusal(self, layer: str | None = None) -> DiskError:
        """For the base, or for another `layer` that the merge has spoiled."""
        subject = f"{layer} rests on {self.base}, which" if layer and layer != self.base else self.base
        if self.live and not self.child:
            return DiskError(
                Code.IN_USE,
                f"{subject} is the base of an unfinished live merge of {self.path}, and the VM may have moved to it. "
                f"Finish it with disk_merge and domain: {self.live.domain}. If that domain is gone for good, keep the "
                f"one of the two that it used last, and delete the journal {self.location}.",
            )
        if self.is_orphaned:
            state = "holds all of them" if self.is_copied else "may be a mixture of them, so restore it from a copy"
            return DiskError(
                Code.IN_USE,
                f"{subject} is the base of an unfinished merge of {self.path}. That cannot be finished, since "
                f"{self.child or self.path} has gone. Bring it back if you can. Otherwise the merged layers are of no "
                f"use, and the base {state}. Then delete the journal {self.location}.",
            )
        return DiskError(
            Code.IN_USE,
            f"{subject} is the base of an unfinished merge of {self.path}. Finish it by running the same image_merge "
            "or disk_merge task again, by domain if it was begun so. "
            f"If that chain is gone for good, delete the journal {self.location}.",
        )

    def refusal_of_stale_top(self) -> DiskError:
        return DiskError(
            Code.IN_USE,
            f"{self.path} is stale: a live merge has moved the VM to {self.base}, which has its writes since. "
            f"Make sure that the domain uses {self.base}, and run disk_merge by domain to finish.",
        )


def location_for(base: File, state_dir: str | None) -> str:
    """Beside the base, the name follows from the base's. In a state folder, it only has to be unique."""
    stem = os.path.basename(base.real)
    if not state_dir and not base.is_block:
        short = stem if len(os.fsencode(stem)) <= _LONGEST_STEM else _digest(stem)
        return os.path.join(base.folder, f".{short}{SUFFIX}")
    return os.path.join(state_dir or DEVICE_STATE_DIR, _digest(base.name) + SUFFIX)


def find(base: File, state_dir: str | None) -> MergeJournal | None:
    """The journal of the merge into `base`, if one is unfinished."""
    if not base.is_block and os.path.lexists(beside := location_for(base, None)):
        return load(beside)
    for folder in filter(None, (state_dir, DEVICE_STATE_DIR if base.is_block else None)):
        for journal in all_in(folder):
            with contextlib.suppress(OSError):
                if identity_of(os.stat(journal.base)) == base.identity:
                    return journal
    return None


def all_in(folder: str) -> Iterator[MergeJournal]:
    for location in locations_in(folder):
        if journal := load(location):
            yield journal


def locations_in(folder: str) -> list[str]:
    with os_errors_as(f"{folder} cannot be searched for journals"):
        names = os.listdir(folder) if os.path.isdir(folder) else []
    return [os.path.join(folder, name) for name in sorted(names) if name.endswith(SUFFIX)]


def load(location: str) -> MergeJournal | None:
    """None if it has just been removed."""
    try:
        with os_errors_as(f"The journal {location} cannot be read"):
            try:
                content = atomic.read_json(location)
            except FileNotFoundError:
                return None
        if (version := validate(_Version, content).version) not in range(1, VERSION + 1):
            raise DiskError(
                Code.UNSUPPORTED,
                f"The journal {location} has version {version}. Finish that merge with a newer release.",
            )
        stored = validate(_Stored, content, longest_text=_LONGEST_XML)

        def full(name: str) -> str:
            return paths.absolute(os.path.join(os.path.dirname(location), name))

        return MergeJournal(
            location=location,
            path=full(stored.path),
            base=full(stored.base),
            base_format=stored.base_format,
            child=full(stored.child) if stored.child else None,
            new_bitmaps=stored.new_bitmaps,
            layers=[[JournalFile(full(file.name), file.proof) for file in layer] for layer in stored.layers if layer],
            live=stored.live,
        )
    except ValueError as error:
        raise DiskError(
            Code.CORRUPT,
            f"The journal {location} is damaged ({error}). Delete it and run the merge again: the images are not "
            "affected, but layers that were merged already will have to be deleted by hand.",
        ) from None


def _digest(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:32]
