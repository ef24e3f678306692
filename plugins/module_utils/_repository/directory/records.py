"""Tags and volumes as JSON. Reading raises ValueError for a record that is damaged."""

from __future__ import annotations

import re
from typing import Any

from ..._host.shapes import SCALARS, shaped
from ..._host.storage import atomic
from ..._protocol.errors import Code, DiskError
from ..model import FORMATS, STRATEGIES, Reference, Tag, Volume
from .layout import ID

VERSION = 1

_ID = re.compile(ID)
_VOLUME = {"format": FORMATS, "size": int, "options": SCALARS, "parent": (None, str), "leaving": (None, str)}
_TAG = {
    "name": str,
    "volumes": [str],
    "size": int,
    "format": FORMATS,
    "options": SCALARS,
    "mutable": bool,
    "converting": bool,
    "strategy": STRATEGIES,
    "snapshot_of": (None, {"id": str, "name": str}),
    "source": (None, {"id": str, "name": str, "repo": str}),
    "origin": (None, str),
}


def read(path: str) -> dict[str, Any]:
    record = atomic.read_json(path)
    if not isinstance(record, dict) or type(record.get("version")) is not int or record["version"] < 1:
        raise ValueError("it has no version")
    if record["version"] > VERSION:
        raise DiskError(
            Code.UNSUPPORTED,
            f"{path} is of version {record['version']}, and this collection knows only {VERSION}. Use a newer one.",
        )
    return record


def write(path: str, **fields: object) -> None:
    atomic.write_json(path, {"version": VERSION, **fields}, durable=True)


def read_volume(path: str, id: str) -> Volume:
    volume = Volume(id, **_fields(path, _VOLUME))
    _require_ids(volume.parents)
    return volume


def write_volume(path: str, volume: Volume) -> None:
    write(path, **{key: getattr(volume, key) for key in _VOLUME})


def read_tag(path: str, id: str) -> tuple[Tag, list[str]]:
    """The tag, so far without its volume, and the volumes that it may point to."""
    fields = _fields(path, _TAG)
    volumes = fields.pop("volumes")
    _require_ids(volumes)
    for key in ("snapshot_of", "source"):
        fields[key] = fields[key] and Reference(**fields[key])
    fields.update(is_mutable=fields.pop("mutable"), is_converting=fields.pop("converting"))
    return Tag(id, volume=None, **fields), volumes


def write_tag(path: str, tag: Tag, volumes: list[str | None]) -> None:
    write(
        path,
        name=tag.name,
        volumes=volumes,
        size=tag.size,
        format=tag.format,
        options=tag.options,
        mutable=tag.is_mutable,
        converting=tag.is_converting,
        strategy=tag.strategy,
        snapshot_of=tag.snapshot_of and {"id": tag.snapshot_of.id, "name": tag.snapshot_of.name},
        source=tag.source and tag.source._asdict(),
        origin=tag.origin,
    )


def _fields(path: str, shape: dict[str, Any]) -> dict[str, Any]:
    """A null must be spelled out: a volume that has lost the word `parent` does not stand alone."""
    record = read(path)
    if missing := shape.keys() - record.keys():
        raise ValueError(f"it has no {min(missing)}")
    fields: dict[str, Any] = shaped(record, shape)
    return fields


def _require_ids(ids: list[str]) -> None:
    for id in ids:
        if not _ID.fullmatch(id):
            raise ValueError(f"{id[:40]!r} is not an id")
