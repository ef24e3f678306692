"""repo_fix."""

from __future__ import annotations

import itertools
from collections.abc import Collection
from typing import NamedTuple

from ..._host.task.params import Params
from ..._host.task.results import Diff, failure
from ..._host.task.task import Task
from ..._protocol.errors import Code, DiskError
from .. import report
from ..fixes import TYPES, Checker, Fix, FixEntry
from ..repository import Repository

_REASONS_TO_WAIT = (Code.IN_USE, Code.HAS_DEPENDENTS, Code.WOULD_LOSE_DATA)


class FixOptions(NamedTuple):
    """`chosen` has the fields of each `Fix` that the user lists, or is None for all."""

    repo: str
    types: Collection[str]
    chosen: Collection[tuple[str, ...]] | None


def read_options(params: Params) -> FixOptions:
    types, fixes = params.optional_list("types"), params.optional_list("fixes")
    chosen = None if fixes is None else {tuple(str(fix.get(key)) for key in Fix._fields) for fix in fixes}
    return FixOptions(params.path("repo"), TYPES if types is None else types, chosen)


class Remaining(NamedTuple):
    """It has a `reason` if it was tried."""

    fix: FixEntry
    reason: str | None

    def as_result(self) -> dict[str, object]:
        return {**self.fix._asdict(), "reason": self.reason}


class Moved(NamedTuple):
    name: str
    old_path: str
    path: str
    format: str


class FixResult(NamedTuple):
    applied: list[FixEntry]
    remaining: list[Remaining]
    moved: list[Moved]
    diff: Diff | None = None


def run(task: Task, options: FixOptions) -> FixResult:
    repo = Repository(task, options.repo)
    repo.require_present()
    return _Run(repo, options).result()


class _Run:
    """A fix from the user only selects among those that the repository itself calls for, so it can force nothing."""

    def __init__(self, repo: Repository, options: FixOptions) -> None:
        self._repo = repo
        self._types = options.types
        self._chosen = options.chosen
        self._applied: list[FixEntry] = []
        self._seen: set[tuple[Fix, str]] = set()
        self._reasons: dict[Fix, str] = {}
        self._failures: dict[Fix, DiskError] = {}
        self._paths: dict[str, str] = {}

    def result(self) -> FixResult:
        repo = self._repo
        first = due = repo.transact(self._find)
        while self._round(list(due)):
            due = repo.transact(self._find)
        due = repo.transact(self._find) if self._reasons else due
        remaining = [Remaining(entry, self._reasons.get(fix)) for fix, entry in due.items()]
        result = FixResult(self._applied, remaining, self._moved())
        report.warn_of_damage(repo)
        if self._failures:
            fix, error = next(iter(self._failures.items()))
            others = f" {len(self._failures) - 1} more failed too: see remaining." if len(self._failures) > 1 else ""
            raise failure(error.code, f"The {fix.type} fix for {fix.id} failed. {error.msg}{others}", result)
        before, after = ([_line(entry) for entry in fixes.values()] for fixes in (first, due))
        return result._replace(diff=Diff({"fixes": before}, {"fixes": after}))

    def _find(self) -> dict[Fix, FixEntry]:
        repo, checker = self._repo, Checker(self._repo)
        for tag in repo.catalog.images():
            if tag.volume in repo.catalog.volumes:
                self._paths.setdefault(tag.id, repo.path(tag))
        return {fix: checker.describe(fix) for fix in checker.find()}

    def _round(self, due: list[Fix]) -> bool:
        """Apply the fixes of the first type that gets anywhere. They may make others due, or needless."""
        chosen = [fix for fix in due if fix.type in self._types and (self._chosen is None or fix in self._chosen)]
        for _type, fixes in itertools.groupby(chosen, lambda fix: fix.type):
            if sum(self._try(fix) for fix in fixes if fix not in self._failures):
                return True
        return False

    def _try(self, fix: Fix) -> bool:
        """True if the list of fixes has become out of date."""
        try:
            self._repo.transact(lambda: self._apply(fix))
        except DiskError as error:
            if error.code is Code.SANDBOX_UNAVAILABLE:
                raise
            self._reasons[fix] = error.msg
            if error.code not in _REASONS_TO_WAIT and (fix.action, error.code) != ("copy", Code.NOT_FOUND):
                self._failures[fix] = error
            return False
        return True

    def _apply(self, fix: Fix) -> None:
        checker = Checker(self._repo)
        entry, state = checker.describe(fix), (fix, repr(checker.subject(fix) or self._repo.catalog.temp_files))
        if state in self._seen:  # Such as on a filesystem that ignores modes.
            raise DiskError(Code.IN_USE, "It was applied, and is due again.")
        if checker.apply(fix):
            self._seen.add(state)
            self._applied.append(entry)

    def _moved(self) -> list[Moved]:
        repo, moved = self._repo, []
        for tag in repo.catalog.images():
            volume, old = repo.catalog.volumes.get(tag.volume or ""), self._paths.get(tag.id)
            if volume and old and old != repo.path(tag):
                moved.append(Moved(tag.name, old, repo.path(tag), volume.format))
                report.warn_of_new_path(repo, tag.name, repo.path(tag), volume.format)
        return moved


def _line(entry: FixEntry) -> str:
    return f"{entry.type}: {entry.description}" + (f" ({entry.image})" if entry.image else "")
