"""All that libvirt records of a host, read with a few calls of virsh. None looks into an image."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, fromstring

from ..._protocol.errors import Code, DiskError
from ..libvirt import markup
from ..libvirt.disks import XmlDisk, disks_of
from ..libvirt.snapshots import SnapshotDisk, disks_in
from ..libvirt.virsh import Domain, Libvirt
from ..programs import NoAnswerError

TIME_FOR_QEMU = 30.0
_WAITING = re.compile(r"occupied \((\d+)\.\d+s\)")


class CachingLibvirt(Libvirt):
    """It asks only once where a volume lies, though each snapshot names it again."""

    def __init__(self, uri: str | None) -> None:
        super().__init__(uri)
        self._paths: dict[tuple[str, str], str] = {}
        self.pools: list[Pool] = []

    def learn_volumes(self, documents: Sequence[Element]) -> None:
        sources = (source for document in documents for source in document.iter("source"))
        wanted = sorted({(each.get("pool", ""), each.get("volume", "")) for each in sources if each.get("pool")})
        answers = self.read_each([["vol-path", f"--pool={pool}", f"--vol={volume}"] for pool, volume in wanted])
        self._paths = dict(zip(wanted, answers))

    def volume_path(self, pool: str, volume: str) -> str:
        return self._paths.get((pool, volume), "")

    def pool_folder(self, pool: str) -> str | None:
        return next((each.path for each in self.pools if each.name == pool), None)


class Pool(NamedTuple):
    """`size` and `free` are as of libvirt's last refresh."""

    name: str
    kind: str
    path: str | None
    size: int
    free: int


@dataclasses.dataclass(eq=False)
class DomainRecord:
    """
    state       running, paused, saved or shut off
    definition  None for a transient domain
    current     what it runs or was saved with
    blocked_for the seconds for which libvirt has been waiting for its qemu
    is_idle     whether libvirt is in the midst of no call to it
    unread      what libvirt has listed, and then not given
    """

    domain: Domain
    state: str
    definition: Element | None = None
    current: Element | None = None
    snapshots: dict[str, Element] = dataclasses.field(default_factory=dict)
    checkpoints: dict[str, Element] = dataclasses.field(default_factory=dict)
    blocked_for: int | None = None
    is_idle: bool = True
    unread: list[str] = dataclasses.field(default_factory=list)

    @property
    def name(self) -> str:
        return self.domain.name

    @property
    def is_on(self) -> bool:
        return self.state in ("running", "paused")

    @functools.cached_property
    def has_job(self) -> bool:
        """A backup, a migration or the like. True also if that cannot be told."""
        if not self.is_on or not self.is_idle:
            return self.is_on
        try:
            (answer,) = self.domain.libvirt.read_each([["domjobinfo", f"--domain={self.domain.uuid}"]], TIME_FOR_QEMU)
        except NoAnswerError:
            return True
        return answer.split()[:3] != ["Job", "type:", "None"]

    @property
    def documents(self) -> list[Element]:
        return [each for each in (self.current, self.definition, *self.snapshots.values()) if each is not None]

    @functools.cached_property
    def disks(self) -> list[XmlDisk]:
        """As it uses them now."""
        return self.defined_disks if self.current is None else disks_of(self.domain.libvirt, self.current)

    @functools.cached_property
    def defined_disks(self) -> list[XmlDisk]:
        return [] if self.definition is None else disks_of(self.domain.libvirt, self.definition)

    @functools.cached_property
    def snapshot_disks(self) -> list[SnapshotDisk]:
        return [disk for name, xml in self.snapshots.items() for disk in disks_in(self.domain.libvirt, name, xml)]


def read_pools(libvirt: CachingLibvirt) -> list[Pool]:
    """A libvirt without its storage driver has none."""
    (listed,) = libvirt.read_each([["pool-list", "--all", "--uuid"]])
    dumped = libvirt.read_each([["pool-dumpxml", f"--pool={uuid}"] for uuid in listed.split()])
    libvirt.pools = sorted(_pool(markup.parse(text)) for text in dumped if text)
    return libvirt.pools


def read(libvirt: CachingLibvirt, domains: Sequence[Domain]) -> list[DomainRecord]:
    """Sorted by name."""
    filters = ("--persistent", "--state-shutoff", "--state-paused", "--with-managed-save")
    lists = [["list", "--all", "--uuid", each] for each in (*filters, "--with-snapshot", "--with-checkpoint")]
    listed = (set(text.split()) for text in libvirt.read_each(lists))
    persistent, off, paused, saved, with_snapshots, with_checkpoints = listed

    records, questions = [], []
    for domain in sorted(domains, key=lambda each: each.name):
        if domain.uuid in off:
            state = "saved" if domain.uuid in saved else "shut off"
        else:
            state = "paused" if domain.uuid in paused else "running"
        record = DomainRecord(domain, state)
        records.append(record)
        wanted = {
            ("dumpxml", "--inactive"): domain.uuid in persistent,
            ("dumpxml",): record.is_on,
            ("domcontrol",): record.is_on,
            ("managedsave-dumpxml",): state == "saved",
            ("snapshot-list", "--name", "--topological"): domain.uuid in with_snapshots,
            ("checkpoint-list", "--name", "--topological"): domain.uuid in with_checkpoints,
        }
        questions += [_Question(record, command) for command, is_wanted in wanted.items() if is_wanted]
    _ask(libvirt, _ask(libvirt, questions))
    libvirt.learn_volumes([document for record in records for document in record.documents])
    return records


class _Question(NamedTuple):
    record: DomainRecord
    command: tuple[str, ...]
    name: str = ""


def _ask(libvirt: Libvirt, questions: Sequence[_Question]) -> list[_Question]:
    """It notes the answers in the records, and returns the questions that follow from them."""
    commands = [[*each.command, f"--domain={each.record.domain.uuid}"] for each in questions]
    further = []
    for (record, command, name), answer in zip(questions, libvirt.read_each(commands)):
        if command[0] == "domcontrol":
            waiting = _WAITING.search(answer)
            record.blocked_for = int(waiting[1]) if waiting else None
            record.is_idle = answer.strip() == "ok"
        elif not answer:
            record.unread.append(" ".join(command))
        elif command[0] == "snapshot-list":
            further += [_Question(record, ("snapshot-dumpxml", f"--snapshotname={x}"), x) for x in _names(answer)]
        elif command[0] == "checkpoint-list":
            dump = ("checkpoint-dumpxml", "--no-domain")
            further += [_Question(record, (*dump, f"--checkpointname={x}"), x) for x in _names(answer)]
        elif command[0] == "snapshot-dumpxml":
            record.snapshots[name] = _parse_quickly(answer)
        elif command[0] == "checkpoint-dumpxml":
            record.checkpoints[name] = _parse_quickly(answer)
        elif "--inactive" in command:
            record.definition = markup.parse(answer)
        else:
            record.current = markup.parse(answer)
    return further


def _names(listing: str) -> list[str]:
    return [name for name in listing.split("\n") if name]


def _parse_quickly(text: str) -> Element:
    """For what is never given back to libvirt."""
    try:
        return fromstring(text.encode(errors="surrogateescape"))
    except ParseError as error:
        raise DiskError(Code.IO_ERROR, f"virsh printed XML that cannot be read: {error}.") from None


def _pool(xml: Element) -> Pool:
    size, free = (int(xml.findtext(tag) or 0) for tag in ("capacity", "available"))
    return Pool(xml.findtext("name", ""), xml.get("type", ""), xml.findtext("target/path"), size, free)
