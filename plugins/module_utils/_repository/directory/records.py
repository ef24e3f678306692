"""Tags and volumes as JSON. Reading raises ValueError for a record that is damaged."""

from __future__ import annotations

import re
from typing import Any, NamedTuple, TypeVar, cast

from ..._host.storage import atomic
from ..._protocol.errors import Code, DiskError
from ..._protocol.values import Scalar, as_json, validate
from ..model import Reference, Strategy, Tag, Volume, VolumeFormat
from .layout import ID

VERSION = 1
VERSION_WITH_TOKENS = 2
"""Of a tag that has any. A release that knows only version 1 drops the fields that it does not know when it writes a
record. That is harmless for all others, but a revert whose token is forgotten would discard newer work."""

_ID = re.compile(ID)


class _StoredVolume(NamedTuple):
    format: VolumeFormat
    size: int
    options: dict[str, Scalar]
    parent: str | None
    leaving: str | None


class _StoredImage(NamedTuple):
    id: str
    name: str


class _StoredSource(NamedTuple):
    id: str
    name: str
    repo: str


class _StoredTag(NamedTuple):
    name: str
    volumes: list[str]
    size: int
    format: VolumeFormat
    options: dict[str, Scalar]
    mutable: bool
    converting: bool
    strategy: Strategy
    snapshot_of: _StoredImage | None
    source: _StoredSource | None
    origin: str | None


class _StoredHistory(NamedTuple):
    """Further fields of a tag. Each is left out while it is None."""

    created: int | None
    sequence: int | None
    saved_for: str | None


class _StoredTokens(NamedTuple):
    """What version 2 adds to a tag. `next_tokens` count in place of `tokens` once it points to its second volume."""

    tokens: list[str]
    next_tokens: list[str] | None


class TagRecord(NamedTuple):
    """The `tag`, so far without its volume, the `volumes` that it may point to, and its tokens on the second."""

    tag: Tag
    volumes: list[str]
    next_tokens: tuple[str, ...]


_Stored = TypeVar("_Stored", _StoredVolume, _StoredTag, _StoredTokens)


def read(path: str, newest: int = VERSION) -> dict[str, Any]:
    record = atomic.read_json(path)
    if not isinstance(record, dict) or type(record.get("version")) is not int or record["version"] < 1:
        raise ValueError("it has no version")
    if record["version"] > newest:
        raise DiskError(
            Code.UNSUPPORTED,
            f"{path} is of version {record['version']}, and this collection knows none above {newest}. "
            "Use a newer one.",
        )
    return record


def write(path: str, **fields: object) -> None:
    atomic.write_json(path, {"version": VERSION, **fields}, durable=True)


def read_volume(path: str, id: str) -> Volume:
    stored = _fields(read(path), _StoredVolume)
    options = cast("dict[str, str]", stored.options)
    volume = Volume(id, stored.format, stored.size, options, stored.parent, stored.leaving)
    _require_ids(volume.parents)
    return volume


def write_volume(path: str, volume: Volume) -> None:
    stored = _StoredVolume(volume.format, volume.size, dict(volume.options), volume.parent, volume.leaving)
    write(path, **as_json(stored))


def read_tag(path: str, id: str) -> TagRecord:
    record = read(path, VERSION_WITH_TOKENS)
    stored, history = _fields(record, _StoredTag), validate(_StoredHistory, record)
    used = _StoredTokens([], None)
    if record["version"] == VERSION_WITH_TOKENS:
        used = _fields(record, _StoredTokens)
    _require_ids(stored.volumes)
    tag = Tag(
        id=id,
        name=stored.name,
        volume=None,
        size=stored.size,
        format=stored.format,
        options=cast("dict[str, str]", stored.options),
        is_mutable=stored.mutable,
        is_converting=stored.converting,
        strategy=stored.strategy,
        snapshot_of=Reference(*stored.snapshot_of) if stored.snapshot_of else None,
        source=Reference(*stored.source) if stored.source else None,
        origin=stored.origin,
        created=history.created,
        sequence=history.sequence,
        saved_for=history.saved_for,
        tokens=tuple(used.tokens),
    )
    return TagRecord(tag, stored.volumes, tag.tokens if used.next_tokens is None else tuple(used.next_tokens))


def write_tag(path: str, tag: Tag, volumes: list[str], next_tokens: tuple[str, ...] = ()) -> None:
    of, source = tag.snapshot_of, tag.source
    stored = _StoredTag(
        name=tag.name,
        volumes=volumes,
        size=tag.size,
        format=tag.format,
        options=dict(tag.options),
        mutable=tag.is_mutable,
        converting=tag.is_converting,
        strategy=tag.strategy,
        snapshot_of=_StoredImage(of.id, of.name) if of else None,
        source=_StoredSource(source.id, source.name, source.repo or "") if source else None,
        origin=tag.origin,
    )
    fields = as_json(stored)
    history = _StoredHistory(tag.created, tag.sequence, tag.saved_for)
    fields.update((key, value) for key, value in history._asdict().items() if value is not None)
    if tag.tokens or next_tokens:
        fields.update(as_json(_StoredTokens(list(tag.tokens), list(next_tokens) or None)), version=VERSION_WITH_TOKENS)
    write(path, **fields)


def _fields(record: dict[str, Any], kind: type[_Stored]) -> _Stored:
    """A null must be spelled out: a volume that has lost the word `parent` does not stand alone."""
    if missing := set(kind._fields) - record.keys():
        raise ValueError(f"it has no {min(missing)}")
    return validate(kind, record)


def _require_ids(ids: list[str]) -> None:
    for id in ids:
        if not _ID.fullmatch(id):
            raise ValueError(f"{id[:40]!r} is not an id")
