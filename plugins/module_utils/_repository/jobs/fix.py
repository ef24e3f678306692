"""repo_fix."""

from __future__ import annotations

import itertools

from ..._host.task.task import Result, Task
from ..._protocol.errors import Code, DiskError
from .. import report
from ..fixes import TYPES, Checker, Fix
from ..repository import Repository

_REASONS_TO_WAIT = (Code.IN_USE, Code.HAS_DEPENDENTS, Code.WOULD_LOSE_DATA)


def run(task: Task) -> Result:
    repo = Repository(task)
    repo.require_present()
    return _Run(repo).result()


class _Run:
    """A fix from the user only selects among those that the repository itself calls for, so it can force nothing."""

    def __init__(self, repo: Repository) -> None:
        options = repo.task.options
        self._repo = repo
        self._types = TYPES if options["types"] is None else options["types"]
        given = options["fixes"]
        self._chosen = None if given is None else {tuple(str(fix.get(key)) for key in Fix._fields) for fix in given}
        self._applied: list[Result] = []
        self._seen: set[tuple[Fix, str]] = set()
        self._reasons: dict[Fix, str] = {}
        self._failures: dict[Fix, DiskError] = {}
        self._paths: dict[str, str] = {}

    def result(self) -> Result:
        repo = self._repo
        first = due = repo.transact(self._find)
        while self._round(list(due)):
            due = repo.transact(self._find)
        due = repo.transact(self._find) if self._reasons else due
        remaining = [{**entry, "reason": self._reasons.get(fix)} for fix, entry in due.items()]
        result = {"applied": self._applied, "remaining": remaining, "moved": self._moved()}
        report.warn_of_damage(repo)
        if self._failures:
            fix, error = next(iter(self._failures.items()))
            others = f" {len(self._failures) - 1} more failed too: see remaining." if len(self._failures) > 1 else ""
            raise DiskError(error.code, f"The {fix.type} fix for {fix.id} failed. {error.msg}{others}", **result)
        before, after = ([_line(entry) for entry in fixes.values()] for fixes in (first, due))
        return {**result, "diff": {"before": {"fixes": before}, "after": {"fixes": after}}}

    def _find(self) -> dict[Fix, Result]:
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

    def _moved(self) -> list[Result]:
        repo, moved = self._repo, []
        for tag in repo.catalog.images():
            volume, old = repo.catalog.volumes.get(tag.volume or ""), self._paths.get(tag.id)
            if volume and old and old != repo.path(tag):
                moved.append({"name": tag.name, "old_path": old, "path": repo.path(tag), "format": volume.format})
                report.warn_of_new_path(repo, tag.name, repo.path(tag), volume.format)
        return moved


def _line(entry: Result) -> str:
    return f"{entry['type']}: {entry['description']}" + (f" ({entry['image']})" if entry["image"] else "")
