"""Which snapshots a policy keeps. Domains and repositories share it."""

from __future__ import annotations

import fnmatch
from collections.abc import Sequence
from typing import NamedTuple

from ..._protocol.errors import Code, DiskError
from .params import Params


class Dated(NamedTuple):
    """`created` is in seconds since 1970. One that is not `restorable` takes none of the places of `keep_last`."""

    name: str
    created: float
    is_restorable: bool = True


class Retention(NamedTuple):
    """It keeps the union of its rules, and all snapshots whose names do not `match`."""

    match: str
    keep_last: int
    keep_within: float | None

    def matches(self, name: str) -> bool:
        return fnmatch.fnmatchcase(name, self.match)

    def expired(self, oldest_first: Sequence[Dated], now: float) -> list[str]:
        matching = [each for each in oldest_first if self.matches(each.name)]
        restorable = [each.name for each in reversed(matching) if each.is_restorable]
        kept = set(restorable[: self.keep_last])
        if self.keep_within is not None:
            kept.update(each.name for each in matching if now - each.created < self.keep_within)
        return [each.name for each in matching if each.name not in kept]


def read_retention(params: Params) -> Retention:
    """For a task that has a `match`."""
    match, keep_last = params.text("match"), params.optional_number("keep_last")
    keep_within = params.duration("keep_within")
    if not match:
        raise DiskError(Code.INVALID_ARGUMENT, "match is empty. Give a pattern such as nightly-*.")
    if keep_last is None and keep_within is None:
        raise DiskError(
            Code.INVALID_ARGUMENT, "match needs keep_last or keep_within. To delete all that match, set keep_last: 0."
        )
    if keep_last is not None and keep_last < 0:
        raise DiskError(Code.INVALID_ARGUMENT, f"keep_last: {keep_last} is negative.")
    return Retention(match, keep_last or 0, keep_within)
