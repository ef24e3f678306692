"""Reading a whole repository, in one pass over each folder. What cannot be understood is marked, and never left out."""

from __future__ import annotations

import contextlib
import errno
import os
import stat
from collections import defaultdict

from ..model import FORMATS, Tag, Volume
from . import layout, records
from .layout import Layout

_NOT_THE_FILES_FAULT = (errno.EACCES, errno.EPERM, errno.EMFILE, errno.ENFILE, errno.ENOMEM)


class Scan:
    """
    temp_files     scratch files, and the links of moves that never took effect
    unsettled  tags whose records still name two volumes
    """

    def __init__(self, where: Layout) -> None:
        self._where = where
        self._links: dict[str, dict[str, str | None]] = defaultdict(dict)
        self._slabs: dict[str, dict[str, int]] = defaultdict(dict)
        self._drafts: dict[str, str] = {}
        self.temp_files: list[str] = []
        self.unsettled: list[Tag] = []
        tag_records = {match.groups() for match in map(layout.TAG_RECORD.fullmatch, self._list(where.tags)) if match}
        self._read_disks()
        volumes = {match[1] for match in map(layout.VOLUME_RECORD.fullmatch, self._list(where.volumes)) if match}
        tags = {id for id, _ in tag_records} | {id for id, links in self._links.items() if any(links.values())}
        self.tags = [self._tag(id, (id, "strong") in tag_records or (id, "weak") not in tag_records) for id in tags]
        self.volumes = [self._volume(id) for id in volumes | self._slabs.keys()]
        self.temp_files += [path for path, volume in self._drafts.items() if volume not in volumes]

    def _list(self, folder: str) -> list[str]:
        names = os.listdir(folder)
        for match in filter(None, map(layout.SCRATCH.fullmatch, names)):
            if slab := layout.SLAB.fullmatch(match[1]):
                self._drafts[f"{folder}/{match[0]}"] = slab[1]
            else:
                self.temp_files.append(f"{folder}/{match[0]}")
        return names

    def _read_disks(self) -> None:
        for name in self._list(self._where.disks):
            path = f"{self._where.disks}/{name}"
            with contextlib.suppress(FileNotFoundError):
                if match := layout.SLAB.fullmatch(name):
                    self._slabs[match[1]][match[2]] = os.lstat(path).st_mode
                elif match := layout.LINK.fullmatch(name):
                    slab = layout.SLAB.fullmatch(os.readlink(path)) if stat.S_ISLNK(os.lstat(path).st_mode) else None
                    self._links[match[1]][match[2]] = slab[1] if slab and slab[2] == match[2] else None

    def _tag(self, id: str, is_strong: bool) -> Tag:
        """A link that has lost its record is taken for an image."""
        path, links = self._where.tag_record(id, is_strong), self._links.get(id, {})
        try:
            tag, listed, next_tokens = records.read_tag(path, id)
        except (ValueError, OSError) as error:
            only = next(iter(links.values())) if len(links) == 1 else None
            return Tag(id, id, only, 0, "qcow2", {}, is_strong, damage=_damage(path, error))
        volume = next((volume for volume in listed if volume in links.values()), None)
        if volume is None:
            only = listed[0] if len(listed) == 1 and not links else None
            return tag._replace(is_strong=is_strong, volume=only, has_path=False)
        tag = tag._replace(is_strong=is_strong, volume=volume)
        if volume != listed[0]:
            tag = tag._replace(tokens=next_tokens)
        self.temp_files += [
            self._where.link(id, format) for format, target in links.items() if target not in (volume, None)
        ]
        if len(listed) > 1:
            self.unsettled.append(tag)
        return tag

    def _volume(self, id: str) -> Volume:
        path, slabs = self._where.volume_record(id), self._slabs.get(id, {})
        try:
            volume = records.read_volume(path, id)
            if slabs and volume.format not in slabs:
                raise ValueError(f"the volume is not {volume.format}")
        except (ValueError, OSError) as error:
            format = next((each for each in FORMATS if each in slabs), FORMATS[0])
            return Volume(id, format, 0, {}, is_filled=bool(slabs), damage=_damage(path, error))
        mode = slabs.get(volume.format, 0)
        if mode and not stat.S_ISREG(mode):
            return volume._replace(is_filled=True, damage=f"{self._where.slab(id, volume.format)} is not a plain file")
        return volume._replace(is_filled=bool(mode), is_writable=bool(mode & 0o222))


def _damage(path: str, error: ValueError | OSError) -> str:
    if isinstance(error, ValueError):
        return f"{path} is damaged ({error})"
    if error.errno in _NOT_THE_FILES_FAULT:
        raise error
    return f"{path} cannot be read ({error.strerror})"
