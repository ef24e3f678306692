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
    """`power` is the state to which the domain is still to return. `newer` are the snapshots to delete."""

    name: str
    save_as: str | None
    token: str | None
    overlays: list[NewOverlay]
    labels: list[Label]
    newer: list[str]
    power: PowerState
    freezes: bool
    is_switched: bool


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
    """`tokens` are the digests of the reverts that are done, and `last_revert` that of the definition that one left."""

    version: int
    take: PendingTake | None
    revert: PendingRevert | None
    deletion: PendingDeletion | None
    tokens: list[str]
    last_revert: str | None

    def with_tokens(self, *tokens: str | None) -> Record:
        return self._replace(tokens=[*self.tokens, *filter(None, tokens)][-_MOST_TOKENS:])


_BLANK = Record(VERSION, None, None, None, [], None)


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]


class RecordStore:
    """Each change is durable when it returns. In check mode only `value` changes."""

    def __init__(self, task: Task, domain: Domain) -> None:
        self._task = task
        self._domain = domain
        self.value = _load(domain)

    def save(self, record: Record) -> None:
        """This alone does not count as a change of the task's."""
        if record == self.value:
            return
        if not self._task.check_mode:
            self._write(record)
            repoint.sync_definitions(self._domain)
        self.value = record

    def save_with(self, record: Record, definition: Element) -> None:
        """Both at one instant."""
        self._define(record, definition)
        repoint.sync_definitions(self._domain)
        self.value = record

    def look_again(self) -> None:
        """After an error, since a call that fails may have taken effect."""
        self.value = _load(self._domain)

    def _write(self, record: Record) -> None:
        domain, element = self._domain, Element("snapshots")
        element.text = json.dumps(as_json(record))
        text = markup.text_of(element)
        if len(text) > _LONGEST_ARGUMENT:
            self._define(record, domain.definition())
        elif record == _BLANK:
            domain.ask("metadata", f"--uri={_NAMESPACE}", "--config", "--remove")
        else:
            domain.ask("metadata", f"--uri={_NAMESPACE}", "--config", "--key=hermetic", f"--set={text}")

    def _define(self, record: Record, definition: Element) -> None:
        metadata = definition.find("metadata")
        if metadata is None:
            metadata = SubElement(definition, "metadata")
        for old in markup.metadata_in(definition, _NAMESPACE):
            metadata.remove(old)
        element = SubElement(metadata, "hermetic:snapshots", {"xmlns:hermetic": _NAMESPACE})
        element.text = json.dumps(as_json(record))
        self._domain.define(definition)


def _load(domain: Domain) -> Record:
    found = markup.metadata_in(domain.definition(), _NAMESPACE)
    if not found:
        return _BLANK
    try:
        content = json.loads(found[0].text or "")
        if (version := validate(_Version, content).version) != VERSION:
            raise DiskError(
                Code.UNSUPPORTED, f"The snapshot record of {domain.name} has version {version}. Use a newer release."
            )
        return validate(Record, content)
    except ValueError as error:
        raise DiskError(
            Code.CORRUPT,
            f"The snapshot record in the metadata of {domain.name} is damaged ({error}). Remove it, and the tokens of "
            f"earlier reverts with it, by: virsh metadata {domain.uuid} {_NAMESPACE} --config --remove",
        ) from None
