"""A repository's tags and volumes as a graph, in memory. Every question takes constant time, or one walk."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

from .._protocol.errors import Code, DiskError
from .engine import Contents
from .model import Tag, Volume


class Catalog:
    def __init__(self, contents: Contents) -> None:
        self.tags: dict[str, Tag] = {}
        self.volumes: dict[str, Volume] = {}
        self.temp_files = contents.temp_files
        self._names: dict[str, set[str]] = defaultdict(set)
        self._pointers: dict[str | None, set[str]] = defaultdict(set)
        self._dependents: dict[str, set[str]] = defaultdict(set)
        for tag in contents.tags:
            self.put(tag)
        for volume in contents.volumes:
            self.put(volume)

    def put(self, item: Tag | Volume) -> None:
        self.drop(item)
        if isinstance(item, Tag):
            self.tags[item.id] = item
        else:
            self.volumes[item.id] = item
        for index in self._indexes(item):
            index.add(item.id)

    def drop(self, item: Tag | Volume) -> None:
        old = self.tags.pop(item.id, None) if isinstance(item, Tag) else self.volumes.pop(item.id, None)
        for index in self._indexes(old) if old else []:
            index.discard(item.id)

    def named(self, name: str) -> Tag | None:
        """An image whose record is damaged goes by its id."""
        ids = sorted(self._names[name])
        if len(ids) > 1:
            raise DiskError(
                Code.CORRUPT, f"The tags {' and '.join(ids)} are both named {name!r}. Rename one in its record."
            )
        return self.tags[ids[0]] if ids else None

    def images(self) -> list[Tag]:
        return sorted((tag for tag in self.tags.values() if tag.is_strong), key=lambda tag: (tag.name, tag.id))

    def next_sequence(self) -> int:
        """For a new snapshot. Weak tags count, since another task may be about to make one strong."""
        return 1 + max((tag.sequence or 0 for tag in self.tags.values()), default=0)

    def volume_of(self, tag: Tag) -> Volume:
        """Only for a tag that is known to have one."""
        return self.volumes[tag.volume or ""]

    def tags_on(self, volume: Volume) -> list[Tag]:
        return [self.tags[id] for id in self._pointers[volume.id]]

    def dependents(self, tag: Tag) -> list[Volume]:
        return [self.volumes[id] for id in self._dependents[tag.id]]

    def count_dependents(self, tag: Tag) -> int:
        return len(self._dependents[tag.id])

    def below(self, tag: Tag) -> list[Tag]:
        """The tags that its volume rests on."""
        volume = self.volumes.get(tag.volume or "")
        return [self.tags[id] for id in volume.parents if id in self.tags] if volume else []

    def lineage(self, *tags: Tag) -> Iterator[Tag]:
        """The tags, and all that they rest on, each once."""
        waiting, seen = list(tags), {tag.id for tag in tags}
        while waiting:
            yield (tag := waiting.pop())
            new = [parent for parent in self.below(tag) if parent.id not in seen]
            seen.update(parent.id for parent in new)
            waiting += new

    def gap(self, tag: Tag) -> str | None:
        """Why it cannot be told what a tag stands on."""
        volume = self.volumes.get(tag.volume or "")
        if not tag.volume:
            return tag.damage or f"the path of the tag {tag.id} does not lead to its volume"
        if not volume:
            return f"the volume {tag.volume} is missing"
        lost = [id for id in volume.parents if id not in self.tags]
        return volume.damage or (
            f"the tag {lost[0]}, on which the volume {volume.id} rests, is missing" if lost else None
        )

    def depths(self) -> dict[str, int]:
        """How many volumes lie under each volume."""
        found: dict[str, int] = {}
        for start in self.volumes:
            trail: dict[str, None] = {}
            id: str | None = start
            while id in self.volumes and id is not None and id not in found and id not in trail:
                trail[id] = None
                parent = self.tags.get(self.volumes[id].parent or "")
                id = parent.volume if parent else None
            bottom = found.get(id or "", -1) + 1
            found.update((volume, depth) for depth, volume in enumerate(reversed(trail), bottom))
        return found

    @cached_property
    def needed(self) -> set[str]:
        """The tags that some image needs, as of the last `review`."""
        return {tag.id for tag in self.lineage(*(tag for tag in self.tags.values() if tag.is_strong))}

    @cached_property
    def doubt(self) -> str | None:
        """Why an image may need things that look like garbage. While there is doubt, nothing is deleted."""
        return min(filter(None, (self.gap(self.tags[id]) for id in self.needed if id in self.tags)), default=None)

    def review(self) -> None:
        for name in ("needed", "doubt"):
            vars(self).pop(name, None)

    def _indexes(self, item: Tag | Volume) -> list[set[str]]:
        if isinstance(item, Volume):
            return [self._dependents[parent] for parent in item.parents]
        return [self._pointers[item.volume], *([self._names[item.name]] if item.is_strong else [])]
