"""What remains to be done in a repository. Each rule finds its own work, and is asked again before it acts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple, get_args

from .._protocol.errors import Code, DiskError
from . import content, steps, upkeep
from .health import Health
from .model import Tag, Volume
from .repository import Repository

FixType = Literal["clean", "mend", "merge", "optimize"]

TYPES: tuple[FixType, ...] = get_args(FixType)
"""In the order in which they are best applied."""


class Fix(NamedTuple):
    """`id` is that of a tag or a volume, according to the `action`."""

    type: FixType
    action: str
    id: str


class FixEntry(NamedTuple):
    """`image` is the one that the fix is about. It may have been deleted."""

    type: FixType
    action: str
    id: str
    image: str | None
    description: str


class Checker:
    """Make a new one after a change. It takes no locks."""

    def __init__(self, repo: Repository) -> None:
        self._repo = repo
        self._catalog = repo.catalog
        self._health = Health(repo, verify=False)

    def find(self) -> list[Fix]:
        """Within a type the upper layers come first: they hold the lower ones, and are usually smaller."""
        catalog = self._catalog
        catalog.review()
        depths = catalog.depths()
        found = [SWEEP] if catalog.temp_files else []
        for rules, items in ((_TAG_RULES, catalog.tags), (_VOLUME_RULES, catalog.volumes)):
            for action, rule in rules.items():
                found += [Fix(rule.type, action, id) for id, item in items.items() if rule.is_due(self, item)]

        def place(fix: Fix) -> tuple[int, int, Fix]:
            volume = catalog.tags[fix.id].volume if fix.action in _TAG_RULES else fix.id
            return TYPES.index(fix.type), -depths.get(volume or "", 0), fix

        return sorted(found, key=place)

    def subject(self, fix: Fix) -> Tag | Volume | None:
        return self._catalog.tags.get(fix.id) if fix.action in _TAG_RULES else self._catalog.volumes.get(fix.id)

    def apply(self, fix: Fix) -> bool:
        """Under the locks. False if it is no longer due."""
        if fix == SWEEP:
            if is_due := bool(self._catalog.temp_files):
                self._repo.sweep()
            return is_due
        rule, subject = _RULES[fix.action], self.subject(fix)
        if is_due := bool(subject and rule.is_due(self, subject)):
            rule.apply(self._repo, subject)
        return is_due

    def describe(self, fix: Fix) -> FixEntry:
        subject = self.subject(fix)
        tags = self._catalog.tags_on(subject) if isinstance(subject, Volume) else [subject] if subject else []
        description = "Remove what interrupted changes have left" if fix == SWEEP else _RULES[fix.action].description
        return FixEntry(*fix, max((tag.name for tag in tags), default="") or None, description)

    def is_garbage_tag(self, tag: Tag) -> bool:
        return not tag.is_strong and tag.id not in self._catalog.needed and not self._catalog.doubt

    def is_garbage_volume(self, volume: Volume) -> bool:
        """No crash leaves content without a sound record, so nothing is known about such a volume."""
        is_mystery = volume.damage and volume.is_filled
        return not self._catalog.tags_on(volume) and not is_mystery and not self._catalog.doubt

    def has_lost_path(self, tag: Tag) -> bool:
        return tag.id in self._catalog.needed and not tag.has_path and not self._catalog.gap(tag)

    def is_incomplete_copy(self, tag: Tag) -> bool:
        return tag.is_strong and tag.source is not None and tag.has_path and not self._catalog.gap(tag)

    def is_growing(self, tag: Tag) -> bool:
        return self._is_sound_image(tag) and tag.is_mutable and tag.size > self._catalog.volume_of(tag).size

    def is_moving(self, volume: Volume) -> bool:
        return volume.leaving is not None and self._is_sound(volume)

    def is_unprotected(self, volume: Volume) -> bool:
        if not volume.is_writable or any(tag.is_strong and tag.is_mutable for tag in self._catalog.tags_on(volume)):
            return False
        return self._is_sound(volume)

    def can_merge(self, tag: Tag) -> bool:
        if not self._is_spare(tag) or self._catalog.count_dependents(tag) != 1:
            return False
        return self._is_settled(self._catalog.dependents(tag)[0])

    def can_skip_parent(self, volume: Volume) -> bool:
        parent = self._catalog.tags.get(volume.parent or "")
        if not parent or self._catalog.count_dependents(parent) < 2:
            return False
        if (
            not self._is_spare(parent)
            or not self._is_settled(volume)
            or {volume.id, parent.volume} & self._repo.simulated
        ):
            return False
        try:
            return not content.measure_overlap(self._repo, volume, quick=True).needs_parent
        except DiskError as error:
            if error.code is Code.SANDBOX_UNAVAILABLE:
                raise
            return False  # It is damaged, or has just been changed.

    def can_optimize(self, tag: Tag) -> bool:
        if not self._is_sound_image(tag) or (volume := self._catalog.volume_of(tag)).leaving:
            return False
        is_slow = bool(volume.parent) and tag.strategy == "performance"
        return is_slow or tag.is_converting or upkeep.needs_conversion(self._repo, tag)

    def _is_sound_image(self, tag: Tag) -> bool:
        return tag.is_strong and not self._health.fault(tag)

    def _is_sound(self, volume: Volume) -> bool:
        tags = self._catalog.tags_on(volume)
        return any(tag.id in self._catalog.needed for tag in tags) and not any(map(self._health.fault, tags))

    def _is_settled(self, volume: Volume) -> bool:
        """Needed, sound, and not in the middle of any step."""
        return not volume.leaving and len(self._catalog.tags_on(volume)) == 1 and self._is_sound(volume)

    def _is_spare(self, tag: Tag) -> bool:
        """Weak, and there only for the sake of its dependents."""
        if tag.is_strong or tag.id not in self._catalog.needed or self._catalog.doubt:
            return False
        return self._is_settled(self._catalog.volume_of(tag))


class _Rule(NamedTuple):
    type: FixType
    description: str
    is_due: Callable[..., bool]
    apply: Callable[..., object]


def _restore_path(repo: Repository, tag: Tag) -> None:
    repo.lock(repo.catalog.volume_of(tag))
    repo.restore_path(tag)


def _finish_growth(repo: Repository, tag: Tag) -> None:
    steps.grow(repo, tag, tag.size)


def _finish_move(repo: Repository, volume: Volume) -> None:
    upkeep.reparent(repo, volume, volume.parent)


def _skip_parent(repo: Repository, volume: Volume) -> None:
    upkeep.reparent(repo, volume, repo.catalog.volume_of(repo.catalog.tags[volume.parent or ""]).parent)


SWEEP = Fix("clean", "sweep", "")
_TAG_RULES = {
    "delete_tag": _Rule("clean", "Delete a weak tag that no image needs", Checker.is_garbage_tag, upkeep.delete_tag),
    "restore_path": _Rule("mend", "Restore a path that was removed", Checker.has_lost_path, _restore_path),
    "copy": _Rule("mend", "Complete a copy from another repository", Checker.is_incomplete_copy, steps.complete_copy),
    "grow": _Rule("mend", "Finish growing an image", Checker.is_growing, _finish_growth),
    "merge": _Rule("merge", "Merge a weak tag with its only dependent", Checker.can_merge, upkeep.merge),
    "optimize": _Rule("optimize", "Store an image as it should be stored", Checker.can_optimize, upkeep.optimize),
}
_VOLUME_RULES = {
    "delete_volume": _Rule("clean", "Delete a volume that has no tag", Checker.is_garbage_volume, upkeep.delete_volume),
    "finish_move": _Rule("mend", "Finish moving a volume to another parent", Checker.is_moving, _finish_move),
    "protect": _Rule("mend", "Protect an immutable volume from writing", Checker.is_unprotected, upkeep.protect),
    "reparent": _Rule("merge", "Free a volume from a weak tag it does not need", Checker.can_skip_parent, _skip_parent),
}
_RULES = {**_TAG_RULES, **_VOLUME_RULES}
