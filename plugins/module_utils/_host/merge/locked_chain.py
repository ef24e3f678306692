"""What image_commit and image_merge share: choosing layers, and planning their way down into the base."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence

from ..._protocol.errors import Code, DiskError
from ..session.plan import Plan
from ..session.session import Session
from ..storage import access, locks, paths
from ..storage.files import File
from ..storage.journal import MergeJournal
from ..task.task import Result, Task
from ..users import dependents
from ..users.dependents import Impact
from ..users.search import Search

_RESULT = {
    "bytes_committed": int,
    "bytes_zeroed": int,
    "new_bitmaps": [str],
    "bitmaps_dropped": [str],
    "warnings": [str],
}


class LockedChain:
    """The chain of `path`, open and locked. If the merge in `record` has deleted `path`, the chain of its base."""

    def __init__(self, task: Task, record: MergeJournal | None = None) -> None:
        self._task = task
        self.chain = task.open(locks.WRITER, record.base if record else None)
        self.layers = self.chain.layers
        self.leftovers: Sequence[File] = ()
        """The files that an earlier run has taken out of the chain, and that this one is to delete."""
        self._search: Search | None = None
        self._deleted_top = task.path("path") if record else None
        self.folders = task.own_folders()
        surveyed = Session(task.sandbox).survey(self.chain, record.base_format if record else task.format())
        self.formats: list[str] = [layer["format"] for layer in surveyed]
        self._references: list[str] = [layer["backing_file"] for layer in surveyed]

    def named(self, option: str) -> int | None:
        """The place of the layer that an option names."""
        path = self._task.path(option)
        if path is None:
            return None
        index = self.chain.index_of(path)
        if index is None and not os.path.exists(path):
            raise DiskError(Code.NOT_FOUND, f"The {option} {path} does not exist.")
        if index is None:
            raise DiskError(
                Code.INVALID_ARGUMENT, f"The {option} {path} is not in the chain {' > '.join(self.names())}."
            )
        return index

    def names(self) -> list[str]:
        return [layer.name for layer in self.layers]

    def is_ours(self, index: int) -> bool:
        """Only a layer that the task names, or one in the folder of `path`, is ever written or deleted."""
        layer = self.layers[index]
        is_named = any(
            path and self.chain.index_of(path) == index for path in map(self._task.path, ("path", "top", "base"))
        )
        return is_named or (layer.folder in self.folders and not layer.is_block and not self.layers[0].is_block)

    def plan(
        self,
        top: int,
        base: int,
        fate: str,
        lost: Sequence[int],
        bitmaps: Result | None = None,
        *,
        resumes: bool = False,
    ) -> Plan:
        """See `Commit` for `fate` and `bitmaps`. `lost` are the layers that cannot be opened afterwards."""
        if base <= top:
            raise DiskError(
                Code.INVALID_ARGUMENT, f"The base {self.layers[base].name} is not below {self.layers[top].name}."
            )
        relinked = top if fate == "empty" else top - 1 if fate == "drop" and top else None
        # In some formats the base's child has to be told that its parent is about to change.
        written = [index for index in (base, base - 1, relinked) if index is not None and self.is_ours(index)]
        if not self.is_ours(base):
            raise DiskError(
                Code.NOT_ALLOWED,
                f"{self.layers[base].name} is outside the folder of {self.layers[0].name}, "
                "so other images may rest on it. To write to it all the same, name it in base.",
            )
        self.layers[base].require_unprotected()
        for layer in self.layers[top + 1 : base]:
            _require_free_to_change(layer, self.layers[base])
        for index in lost:
            self.layers[index].lock(locks.WRITER)
        request = {
            "change": "commit",
            "top": top,
            "base": base,
            "fate": fate,
            "steps": ["absorb", "link"],
            "lost": list(lost),
            "bitmaps": bitmaps,
            "takes_over": bitmaps is not None and not top and not resumes,
            "link": None if relinked is None else self._link(relinked, base),
            "ignore_snapshots": self._task.options["ignore_snapshots"],
        }
        targets, resumed = [self.layers[index] for index in written], self.layers[base] if resumes else None
        above = [self.layers[index] for index in range(top) if self.is_ours(index)]  # They may have to drop a bitmap.
        plan = Plan(
            self._task,
            self.chain,
            targets,
            request,
            _RESULT,
            if_needed=above,
            lost=[self.layers[index] for index in lost],
            resumed=resumed,
        )
        self._task.warnings += plan.result["warnings"]
        if plan.result["bytes_committed"] and not self._task.options.get("passes_on_access"):
            for warning in filter(None, [access.warning_of_wider_access(self.layers[top:base], self.layers[base])]):
                self._task.warn(warning)
        return plan

    def impact(self, plan: Plan, top: int, base: int, removed: Sequence[File]) -> Impact:
        """Of a commit, after which the layers `removed` are deleted."""
        lowest_removed = self.layers.index(removed[-1]) if removed else -1
        lost = self.layers[top : lowest_removed + 1]  # One that stays is lost all the same if one below it goes.
        changed = self.layers[top + 1 : base + 1]
        return Impact(self.chain, plan, changed, [*lost, *self.leftovers], [*files_of(removed), *self.leftovers])

    def search(self) -> Search:
        """Made once, before anything is written."""
        if not self._search:
            self._search = Search(self._task, self.chain, self.leftovers, self._deleted_top)
        return self._search

    def deletable(self, indexes: Iterable[int]) -> list[File]:
        """Those of these layers that may be deleted. Block devices never are."""
        layers = [self.layers[index] for index in indexes if self.is_ours(index) and not self.layers[index].is_block]
        for file in files_of(layers):
            file.lock(locks.WRITER)
            file.require_deletable()
        return layers

    def sync(self) -> None:
        for file in [] if self._task.check_mode else self.chain.files:
            file.sync()

    def _link(self, child: int, base: int) -> str:
        """The name under which `child` is to record `base`. It works wherever the child is opened from today."""
        old, target = self._references[child], self.layers[base].name
        if base == child + 1:
            return old
        if os.path.isabs(old):
            return target
        folders = {paths.folder_of(self.layers[child].name)}
        if dependents.is_wanted(self._task):
            folders = self.search().folders_of(self.layers[child])
        # The chain's own spelling comes first: it may have been chosen for a link that no search finds.
        for name in (self._references[base - 1], paths.reference_to(target, self.layers[child].name, relative=True)):
            if all(paths.leads_to(name, folder, target) for folder in folders):
                return name
        return target


def _require_free_to_change(layer: File, base: File) -> None:
    """For a layer between the top and the base, which shows another disk once the base has changed."""
    if any(file.is_write_protected or file.is_immutable for file in (layer, *layer.parts)):
        raise DiskError(
            Code.NOT_ALLOWED,
            f"{layer.name} is protected from writing, and would read differently once {base.name} has changed. "
            "Choose a base above it, or lift the protection.",
        )


def files_of(layers: Iterable[File]) -> list[File]:
    """Each layer, and those of its parts that lie beside it."""
    return [
        file for layer in layers for file in (layer, *layer.parts) if file.folder == layer.folder and not file.is_block
    ]
