"""The chain of each disk, as far as it can be read. No lock is taken, since one could keep a domain from starting."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator, Sequence

from ..._host.session.describe import Describer, FileInfo, LayerInfo, PartialChain
from ..._host.storage import locks, paths
from ..._host.storage.files import File
from ..._host.task.params import format_named
from ..._host.task.task import Task
from ..._host.users.graph import Graph
from ..._host.users.listing import Candidate, is_the_kernels
from ..._protocol.errors import Code, DiskError
from ..._protocol.requests import LayerDescription
from ..._protocol.wire import Format
from ..keys import key_of
from ..libvirt import unfinished
from ..libvirt.disks import XmlDisk
from ..libvirt.unfinished import UnfinishedMerge
from .records import DomainRecord

_READ_AS_RAW = ("iso", "luks")


@dataclasses.dataclass(eq=False)
class Disk:
    """
    layers   those that could be read, newest first
    error    what stands in the way of the others
    note     why the disk, or the rest of its chain, is not looked into. That is no fault.
    allowed  the files of its chain that a task by domain would need in allowed_paths
    """

    record: DomainRecord
    xml: XmlDisk
    layers: list[LayerInfo] = dataclasses.field(default_factory=list)
    error: DiskError | None = None
    note: str | None = None
    allowed: list[str] = dataclasses.field(default_factory=list)
    merge: UnfinishedMerge = dataclasses.field(default_factory=UnfinishedMerge)

    @property
    def target(self) -> str:
        return self.xml.target

    @property
    def label(self) -> str:
        return f"{self.record.name}:{self.target}"

    @property
    def is_whole(self) -> bool:
        return bool(self.layers) and not self.error and not self.note

    @functools.cached_property
    def keys(self) -> list[object]:
        return [key_of(layer.path) for layer in self.layers]

    @property
    def journalled(self) -> list[object]:
        """The keys of the layers that an unfinished merge sees to."""
        return [key_of(name) for name in self.merge.journal.merged_layers] if self.merge.journal else []

    def policy(self) -> paths.Policy:
        return paths.Policy(self.xml.path, ["."], [layer.path for layer in self.layers])


@contextlib.contextmanager
def unless_unreadable() -> Iterator[None]:
    """For a question that an audit can do without."""
    try:
        yield
    except DiskError as error:
        _raise_if_the_hosts(error)


def _raise_if_the_hosts(error: DiskError) -> None:
    """Such an error says nothing of any image."""
    if error.code is Code.SANDBOX_UNAVAILABLE:
        raise error


class DiskReader:
    def __init__(self, task: Task, allowed_paths: Sequence[str]) -> None:
        self._task = task
        self._allowed_paths = allowed_paths
        self._describer = Describer(task)

    def disks_of(self, record: DomainRecord) -> list[Disk]:
        hard_disks = (each for each in record.disks if each.element.get("device", "disk") in ("disk", "lun"))
        return [self.read(record, xml) for xml in hard_disks]

    def read(self, record: DomainRecord, xml: XmlDisk) -> Disk:
        disk = Disk(record, xml)
        format = "raw" if xml.format in _READ_AS_RAW else format_named(xml.format or "raw")
        if not xml.path and xml.element.get("type") == "volume" and not xml.paths():
            disk.note = "Its pool gives no local path for it."
        elif not xml.paths():
            disk.note = f"It is a {xml.element.get('type')} disk."
        elif not xml.path:
            disk.error = DiskError(Code.NOT_FOUND, "Its pool is stopped, or does not have its volume.")
        elif not format or xml.element.find(".//slices") is not None:
            disk.note = "It is a slice of a file." if format else f"The format {xml.format} is not supported."
        else:
            try:
                self._read_chain(disk, format)
                disk.merge = unfinished.find(self._task, disk.layers)
            except DiskError as error:
                _raise_if_the_hosts(error)
                disk.error = error
        return disk

    def _read_chain(self, disk: Disk, format: Format) -> None:
        xml = disk.xml
        named = xml.paths()
        found = self._describe(xml.path, format, named)
        if found.error and found.error.code is Code.NOT_ALLOWED:
            found = self._describe(xml.path, format, [*named, *self._images_under(xml.path, format)])
        disk.layers, disk.error = found.layers, found.error
        if found.error and found.layers:
            _raise_if_the_hosts(found.error)
            last = found.layers[-1]
            name = last.image.backing_file or ""
            stated = xml.layers[len(found.layers) : len(found.layers) + 1]
            if paths.is_protocol(name) or (stated and stated[0].element.get("type") == "network"):
                disk.error, disk.note = None, f"{last.path} rests on an image that is not a local file."
            elif found.error.code is Code.NOT_ALLOWED and (parent := _raw_parent_unopened(last)):
                disk.layers, disk.error = [*found.layers, parent], None
        folder = paths.folder_of(xml.path) + "/"
        unnamed = (layer.path for layer in disk.layers if layer.path not in named)
        disk.allowed = [path for path in unnamed if not os.path.realpath(path).startswith(folder)]

    def _describe(self, path: str, format: Format, named: Sequence[str]) -> PartialChain:
        return self._describer.in_part(path, format, paths.Policy(path, self._allowed_paths, named))

    def _images_under(self, path: str, format: Format) -> list[str]:
        """Wherever they lie. Only files with the mark of a format count, so that a false name exposes no other."""
        graph = Graph(self._task)
        top = graph.add(Candidate(path, paths.folder_of(path), must_be_read=False), format)
        graph.follow()
        images = [node for node in graph.ancestors(top) if node.image.format != "raw"] if top else []
        parts = [(node, use) for node in images for use in node.uses if not use.reference.is_parent]
        beside = [use.target.name for node, use in parts if use.target.real.startswith(node.file.folder + "/")]
        return [*(node.file.name for node in images), *beside]


def _raw_parent_unopened(child: LayerInfo) -> LayerInfo | None:
    """A raw layer has nothing to parse, so one outside allowed_paths is described without the sandbox."""
    if child.image.backing_format != "raw" or not child.image.backing_file:
        return None
    path = paths.absolute(os.path.join(os.path.dirname(child.path), child.image.backing_file))
    if is_the_kernels(os.path.realpath(path)):
        return None
    with contextlib.closing(File.alone(path)) as file:
        facts = FileInfo(path, file.length, file.usage, file.in_use, illegal=False)
    image = LayerDescription(
        "raw", None, facts.file_size, None, None, None, [], [], dirty=False, corrupt=False, encrypted=False, details={}
    )
    return LayerInfo(facts, image)


def is_locked(path: str, against: locks.Mode) -> bool:
    """Whether another process holds a lock that would keep this one out."""
    with contextlib.suppress(DiskError, OSError), contextlib.closing(File.alone(path)) as file:
        return locks.is_contested(file.fd, against)
    return False
