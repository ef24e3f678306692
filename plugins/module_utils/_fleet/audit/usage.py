"""Who uses each file: a disk, a snapshot, or anything else that a domain's XML names."""

from __future__ import annotations

import contextlib
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

from ..._host.storage import paths
from ..._host.task.task import Task
from ..._host.users.graph import Graph, Node
from ..._host.users.listing import Candidate
from ..._protocol.errors import DiskError
from ..keys import key_of
from ..libvirt.disks import XmlDisk
from ..snapshots import record as snapshot_record
from .disks import Disk
from .records import DomainRecord

_OTHER_FILES = ("os/kernel", "os/initrd", "os/loader", "os/nvram", "os/dtb")
_PATH = re.compile(r'/[^,"]+')


class Usage:
    """A user is named as in `web1:vda` or `web1 (snapshot monday)`. `doubts` say why there may be more."""

    def __init__(self, task: Task, records: Sequence[DomainRecord], disks: Sequence[Disk]) -> None:
        self.paths: dict[object, str] = {}
        self.remote_names: set[str] = set()
        """The file names of network disks. A pool may have the same share mounted."""
        self.doubts: list[str] = []
        self._users: dict[object, dict[str, None]] = defaultdict(dict)
        self._graph = Graph(task)
        self._followed: list[_Followed] = []
        disks_by_record = defaultdict(list)
        for disk in disks:
            disks_by_record[disk.record].append(disk)
        for record in records:
            self._add_domain(record, disks_by_record[record])
        self._graph.follow()
        for user, node, is_in_doubt in self._followed:
            self._add(user, files_under(self._graph, node))
            for image in self._graph.ancestors(node) if is_in_doubt else ():
                if image.doubt or image.image.damage:
                    self.doubts.append(f"{user}: {image.doubt or image.file.name + ' is damaged'}.")

    def users_of(self, key: object) -> dict[str, None]:
        """An ordered set."""
        return self._users.get(key, {})

    def _add_domain(self, record: DomainRecord, disks: Sequence[Disk]) -> None:
        self.doubts += [f"{record.name}: virsh {command} gave no answer." for command in record.unread]
        known: set[str] = set()
        for disk in disks:
            self._add_disk(disk)
            known.update((*disk.xml.paths(), *(layer.path for layer in disk.layers)))
        for xml in (*record.disks, *record.defined_disks):
            self._follow_unknown(f"{record.name}:{xml.target}", xml, known)
        for each in record.snapshot_disks:
            user = f"{record.name} (snapshot {each.snapshot})"
            self._follow_unknown(user, each.state, known)
            for path in each.overlays:
                if path not in known:
                    self._follow(user, path, None)
        for document in record.documents:
            for path in set(_named_in(record, document)) - known:
                self.paths.setdefault(key_of(path), path)
            remote = (source.get("name") for source in document.iter("source") if source.get("protocol"))
            self.remote_names.update(os.path.basename(name) for name in remote if name)

    def _add_disk(self, disk: Disk) -> None:
        journal = disk.merge.journal
        journalled = [file.name for layer in journal.layers for file in layer] if journal else []
        read = {layer.path: key for layer, key in zip(disk.layers, disk.keys)}
        for path, key in read.items():
            self._users[key][disk.label] = None
            self.paths.setdefault(key, path)
        unread = [path for path in (*disk.xml.paths(), *journalled) if path not in read]
        self._add(disk.label, unread)
        if disk.error:
            self.doubts.append(f"The chain of {disk.label} cannot be read.")
        has_parts = any(layer.image.format == "vmdk" or layer.image.details.get("data_file") for layer in disk.layers)
        if disk.xml.path and (has_parts or not disk.is_whole):
            self._follow(disk.label, disk.xml.path, disk.xml.format, is_in_doubt=not disk.error)
        for layer in disk.xml.layers:
            if layer.path in unread:  # libvirt asks this one for its parent, if the XML ends there.
                self._follow(disk.label, layer.path or "", layer.format, is_in_doubt=not disk.error)

    def _follow_unknown(self, user: str, disk: XmlDisk, known: set[str]) -> None:
        formats = {layer.path: layer.format for layer in disk.layers}
        for path in disk.paths():
            if path not in known:
                self._follow(user, path, formats.get(path))

    def _follow(self, user: str, path: str, format: str | None, *, is_in_doubt: bool = True) -> None:
        self._add(user, [path])
        if format == "raw":
            return  # Its guest may have written any header to it.
        if node := self._graph.add(Candidate(path, paths.folder_of(path), must_be_read=True), format):
            self._followed.append(_Followed(user, node, is_in_doubt))

    def _add(self, user: str, files: Iterable[str]) -> None:
        for path in files:
            key = key_of(path)
            self._users[key][user] = None
            self.paths.setdefault(key, path)


def _named_in(record: DomainRecord, document: Element) -> Iterator[str]:
    """Any file, be it a disk or not."""
    named = [x.get("file") or x.get("dev") or x.findtext("path") for x in document.iter("source")]
    named += [memory.get("file") for memory in document.iter("memory")]
    for domain in (document, *document.findall("domain")):
        named += [(domain.findtext(place) or "").strip() for place in _OTHER_FILES]
        for arguments in (each for each in domain if str(each.tag).endswith("commandline")):
            named += [path for each in arguments for path in _PATH.findall(each.get("value", ""))]
    if document is record.definition:
        with contextlib.suppress(DiskError):  # That is a finding of its own.
            pending = snapshot_record.read(record.domain, document)
            named += [overlay.path for work in (pending.take, pending.revert) if work for overlay in work.overlays]
            if deletion := pending.deletion:
                named += [path for span in (*deletion.merges, *deletion.pulls) for path in span.freed]
                named += [file.path for file in deletion.files]
    return filter(None, named)


class _Followed(NamedTuple):
    user: str
    node: Node
    is_in_doubt: bool
    """Whether it is news if the image cannot be read."""


def files_under(graph: Graph, node: Node) -> Iterator[str]:
    """The image, and every file that it needs."""
    for image in graph.ancestors(node):
        yield image.file.name
        yield from (use.target.name for use in image.uses)
