"""What a snapshot task has begun, and which reverts are done. docs/recovery.md describes the stored format.

It lives in the metadata of the domain's definition. So it needs no folder, it follows the domain, and one `define`
changes both it and the disks. It says what a task is about: how far that got is seen from libvirt and the files.
"""

from __future__ import annotations

import hashlib
import json
from typing import Literal, NamedTuple
from xml.etree.ElementTree import Element, SubElement

from ..._host.task.task import Task
from ..._protocol.errors import Code, DiskError
from ..._protocol.values import as_json, validate
from ..._protocol.wire import Format
from ..libvirt import markup, repoint
from ..libvirt.virsh import Domain

VERSION = 1
PowerState = Literal["off", "running", "paused"]

_NAMESPACE = "urn:hermetic.disk:snapshots"
_MOST_TOKENS = 100
_LONGEST_ARGUMENT = 100_000


class NewOverlay(NamedTuple):
    target: str
    path: str
    parent: str
    parent_format: Format


class PendingTake(NamedTuple):
    name: str
    description: str | None
    overlays: list[NewOverlay]
    is_live: bool
    freezes: bool


class Label(NamedTuple):
    """The layer that a snapshot is to name as its overlay."""

    snapshot: str
    target: str
    overlay: str


class PendingRevert(NamedTuple):
    """`power` is the state to which the domain is still to return. `newer` are the snapshots to delete.

    `checkpoints` are the digests of those to drop after the switch. A saved state has to go before it, and
    `drops_saved_state` is noted just ahead of that.
    """

    name: str
    save_as: str | None
    token: str | None
    overlays: list[NewOverlay]
    labels: list[Label]
    newer: list[str]
    power: PowerState
    freezes: bool
    is_switched: bool
    checkpoints: list[str]
    drops_saved_state: bool


class Span(NamedTuple):
    """The layers `freed` were the states of `snapshots`. They are to become one with `top`, which rests on them."""

    target: str
    top: str
    freed: list[str]
    snapshots: list[str]
    top_format: Format
    freed_format: Format
    """That of the newest of them."""


class Unneeded(NamedTuple):
    """A file or volume to delete, if it still has its `fingerprint`. A memory file has no `target` and no `format`."""

    target: str | None
    path: str
    format: Format | None
    fingerprint: str


class PendingDeletion(NamedTuple):
    snapshots: list[str]
    merges: list[Span]
    pulls: list[Span]
    files: list[Unneeded]


class _Version(NamedTuple):
    version: int


class Record(NamedTuple):
    """`tokens` are the digests of the reverts that are done, and `last_revert` that of the definition that one left.

    `domain` is a UUID. A clone has a copy of the metadata, which says nothing about the clone.
    """

    version: int
    domain: str
    take: PendingTake | None
    revert: PendingRevert | None
    deletion: PendingDeletion | None
    tokens: list[str]
    last_revert: str | None

    def with_tokens(self, *tokens: str | None) -> Record:
        return self._replace(tokens=list(dict.fromkeys([*self.tokens, *filter(None, tokens)]))[-_MOST_TOKENS:])


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]


class RecordStore:
    """Each change is durable when it returns. In check mode only `value` changes."""

    def __init__(self, task: Task, domain: Domain) -> None:
        self._task = task
        self._domain = domain
        self._blank = blank(domain)
        self.value = self._read(domain.definition())

    def save(self, record: Record) -> None:
        """This alone does not count as a change of the task's."""
        if record == self.value:
            return
        if not self._task.check_mode:
            if not (record.take or record.revert or record.deletion):
                self._update_running_xml(record)
            if len(text := _text_of(record)) > _LONGEST_ARGUMENT:
                self._domain.define(_with_record(self._domain.definition(), record))
            else:
                self._set(record, text, "--config")
            repoint.sync_definitions(self._domain)
        self.value = record

    def note_revert(self, pending: PendingRevert | None) -> None:
        self.save(self.value._replace(revert=pending))

    def save_with(self, record: Record, definition: Element) -> None:
        """Both at one instant."""
        self._domain.define(_with_record(definition, record))
        repoint.sync_definitions(self._domain)
        self.value = record

    def look_again(self) -> None:
        """After an error, since a call that fails may have taken effect."""
        self.value = self._read(self._domain.definition())

    def knows_token(self, token: str, saved: Element | None) -> bool:
        """`saved` is the definition in the snapshot that the token is for."""
        return token in self.value.tokens or (saved is not None and token in self._read(saved).tokens)

    def copy_token_into(self, saved: Element, token: str) -> None:
        """There it outlasts a revert by virsh, and a definition from other XML."""
        _with_record(saved, self._blank.with_tokens(*self._read(saved).tokens, token))

    def _update_running_xml(self, record: Record) -> None:
        """A domain that starts gets a copy, which would come back with `virsh dumpxml` and `virsh define`."""
        running = self._domain.running_xml()
        if running.get("id", "-1") != "-1" and self._read(running) != record:
            self._set(record, _text_of(record), "--live")

    def _set(self, record: Record, text: str, scope: str) -> None:
        change = ["--remove"] if record == self._blank else ["--key=hermetic", f"--set={text}"]
        self._domain.ask("metadata", f"--uri={_NAMESPACE}", scope, *change)

    def _read(self, xml: Element) -> Record:
        return read(self._domain, xml)


def blank(domain: Domain) -> Record:
    return Record(VERSION, domain.uuid, None, None, None, [], None)


def read(domain: Domain, xml: Element) -> Record:
    found = markup.metadata_in(xml, _NAMESPACE)
    if not found:
        return blank(domain)
    try:
        content = json.loads(found[0].text or "")
        if (version := validate(_Version, content).version) != VERSION:
            raise DiskError(
                Code.UNSUPPORTED, f"The snapshot record of {domain.name} has version {version}. Use a newer release."
            )
        record = validate(Record, content)
    except ValueError as error:
        raise DiskError(
            Code.CORRUPT,
            f"The snapshot record in the metadata of {domain.name} is damaged ({error}). Remove it with: "
            f"virsh metadata {domain.uuid} {_NAMESPACE} --config --remove",
        ) from None
    return record if record.domain == domain.uuid else blank(domain)


def _text_of(record: Record) -> str:
    element = Element("snapshots")
    element.text = json.dumps(as_json(record))
    return markup.text_of(element)


def _with_record(definition: Element, record: Record) -> Element:
    """It changes the `definition`."""
    metadata = definition.find("metadata")
    if metadata is None:
        metadata = SubElement(definition, "metadata")
    for old in markup.metadata_in(definition, _NAMESPACE):
        metadata.remove(old)
    SubElement(metadata, "hermetic:snapshots", {"xmlns:hermetic": _NAMESPACE}).text = json.dumps(as_json(record))
    return definition
